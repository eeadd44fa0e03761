"""Adjusted means and their contrasts, against predictions by hand and a brute-force jackknife."""

import numpy as np
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats

import macv_sm as macv
from macv_sm.exceptions import DataWarning, InputError, MacvError
from tests.examples import NAMES, example, rows_for
from tests.helpers import close, jackknife, panel
from tests.models.categories import graded


@pytest.mark.parametrize("name", [name for name in NAMES if name not in ("correlation", "spatial")])
def test_a_mean_is_that_of_the_predictions(name):
    result, data = example(name), rows_for(name)
    means = result.get_means({"x": [-0.5, 0.5]})
    weights = data["size"] if name == "ols" else None
    expected = [np.average(result.predict(data.assign(x=x)), weights=weights) for x in (-0.5, 0.5)]
    close(means.summary_frame()["mean"], expected)
    close(
        [means.contrast("x", scale)["estimate"].item() for scale in ("difference", "ratio")],
        [np.diff(expected)[0], expected[1] / expected[0]],
    )


def test_errors_are_the_delta_method_on_the_full_models_jackknife():
    data, formula = panel("binomial", 60), "y ~ g * C(t) + x"
    full = macv.glm_average(formula, data, family="binomial", groups="id", keep=formula[3:], cv="exact")
    means = full.get_means(["g", "t"])

    def fit(rows):
        return smf.glm(formula, rows, family=sm.families.Binomial()).fit(tol=1e-12)

    whole, covariance = fit(data), jackknife(data, "id", lambda rows: fit(rows).params)
    design = patsy.dmatrix(formula[3:], data).design_info

    def mean(g, t):
        rows = patsy.build_design_matrices([design], data.assign(g=g, t=t))[0]
        p = special.expit(rows @ whole.params.to_numpy())
        return p.mean(), p * (1 - p) @ rows / len(p)

    (upper, rise), (lower, fall) = mean("c", 2), mean("a", 2)
    close(means.summary_frame().loc["c", 2][:2], [upper, np.sqrt(rise @ covariance @ rise)], 1e-6)
    error = np.sqrt((rise - fall) @ covariance @ (rise - fall))
    close(means.contrast("g").loc["c vs a", 2][:2], [upper - lower, error], 1e-6)
    slope = rise / upper - fall / lower
    bounds = upper / lower * np.exp(np.array([-1, 1]) * stats.t.isf(0.05, 59) * np.sqrt(slope @ covariance @ slope))
    close(means.contrast("g", "ratio", alpha=0.1).loc["c vs a", 2][["lower", "upper"]], bounds, 1e-5)


def test_a_difference_is_the_marginal_effect_and_follows_the_reference():
    data = panel("count")
    result = macv.glm_average("y ~ C(g, Treatment('b')) * x", data, family="poisson", exposure="size")
    means = result.get_means("g")
    assert list(means.summary_frame().index) == ["a", "b", "c"]
    assert list(means.contrast("g").index) == ["a vs b", "c vs b"]
    close(means.contrast("g"), result.get_margeff().summary_frame().loc[["g[T.a]", "g[T.c]"]], 1e-7)
    close(means.contrast("g", reference="a")["estimate"].iloc[0], -means.contrast("g")["estimate"].iloc[0])


def test_absorbed_effects_leave_errors_only_for_what_they_cancel_from():
    data = panel("count")
    for family, has_ratio in (("gaussian", False), ("poisson", True)):
        result = macv.glm_average("y ~ g + x", data, family=family, absorb="id", groups="id", keep="g")
        with pytest.warns(DataWarning, match="Their differences do"):
            means = result.get_means("g")
        assert means.summary_frame()["mean_se"].isna().all() and means.contrast("g").notna().all(axis=None)
        assert means.contrast("g", "ratio")["std_err"].notna().all() == has_ratio
    columns = ["lower", "upper"]
    close(means.contrast("g", "ratio")[columns], result.to_frame(eform=True).loc[["g[T.b]", "g[T.c]"], columns], 1e-6)


def test_categories_have_a_mean_for_each_level_and_a_line():
    data = graded()
    result = macv.multinomial_average("y ~ x + g", data, keep="g")
    means = result.get_means("g")
    close(means.summary_frame().loc["b", "mean"], result.predict(data.assign(g="b")).mean())
    lines = means.plot().axes[0].lines
    close([line.get_ydata() for line in lines], means.summary_frame()["mean"].unstack().T)


def test_the_picture_has_the_arms_at_each_visit():
    means = macv.ols_average("y ~ g * C(t)", panel().assign(t=lambda rows: rows["t"] ** 2)).get_means(["t", "g"])
    ax = means.plot().axes[0]
    close([line.get_ydata() for line in ax.lines], means.summary_frame()["mean"].unstack().T)
    close(ax.lines[1].get_xdata(), [0, 1, 4, 9])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b", "c"]


def test_pooled_means_follow_rubins_rules_and_ratios_do_on_the_log_scale():
    data, rng = panel("binomial", 60), np.random.default_rng(0)
    tables = [data.assign(y=data["y"].mask(data.index % 4 == 0, rng.integers(0, 2, len(data)))) for _ in range(3)]
    each = [macv.glm_average("y ~ g + x", table, family="binomial", keep="g") for table in tables]
    pooled, means = macv.pool(each).get_means("g"), [one.get_means("g") for one in each]
    values, errors = np.array([one.summary_frame()[["mean", "mean_se"]] for one in means]).T
    close(pooled.summary_frame()["mean_se"] ** 2, (errors**2).mean(axis=1) + 4 / 3 * values.var(axis=1, ddof=1))
    logarithms = [np.log(one.contrast("g", "ratio")["estimate"]) for one in means]
    close(pooled.contrast("g", "ratio")["estimate"], np.exp(np.mean(logarithms, axis=0)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: result.get_means("x"), "has 120 values"),
        (lambda result: result.get_means("gg"), "Did you mean 'g'"),
        (lambda result: result.get_means(["g", "g"]), "different names"),
        (lambda result: result.get_means({"g": ["a", "q"]}), "'q'"),
        (lambda result: result.get_means({"g": None, "x": range(1000)}), "3,000 combinations"),
        (lambda result: result.get_means("g").contrast("x"), "Unknown variable of these means"),
        (lambda result: result.get_means({"g": "a"}).contrast("g"), "needs two"),
        (lambda result: result.get_means("g").contrast("g", reference="q"), "not among the values"),
        (lambda result: result.get_means("g").contrast("g", "odds"), "Unknown scale"),
        (lambda result: result.get_means({"x": [-100, 0]}).contrast("x", "ratio"), "needs means above 0"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(MacvError, match=message):
        call(macv.ols_average("y ~ g + x", panel(), keep="x"))


@pytest.mark.filterwarnings("ignore::macv_sm.exceptions.DataWarning")
def test_the_means_of_a_short_binary_panel_are_refused():
    result = macv.glm_average("y ~ g + x", panel("binomial", 80), family="binomial", absorb="id", groups="id")
    with pytest.raises(InputError, match="biases these means"):
        result.get_means("g")
