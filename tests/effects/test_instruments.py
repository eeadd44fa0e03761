"""``iv_average`` against estimators by hand, dense matrices and linearmodels, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import macv_sm as macv
from macv_sm._results.effects import effects_of
from macv_sm.exceptions import FormulaError, InputError
from tests.effects.samples import SCHOOLING, confounded, left_out
from tests.helpers import close, reference, said

FORMULA = "y ~ x1 + g + [d ~ z1 + z2 + z3]"


@pytest.mark.parametrize("unit", [None, "id"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_one_candidate_is_the_leave_out_estimator(unit, weights):
    data = confounded(60).sample(frac=1, random_state=0)
    result = macv.iv_average(FORMULA, data, candidates=["z1 + z2"], cluster=unit, weights=weights)
    y, d, both = (left_out(f"{side} + x1 + g", data, unit, weights) for side in ("y ~ 1", "d ~ 1", "d ~ z1 + z2"))
    z = (both - d) * (data[weights] if weights else 1.0)
    close(result.params["d"], z @ (data["y"] - y) / (z @ (data["d"] - d)))


@pytest.mark.parametrize("candidates", ["all", "nested", "path", "screen", "search"])
def test_every_candidate_has_the_controls_and_an_instrument(candidates):
    data = confounded().assign(d=lambda rows: rows["x3"])  # the instruments are noise
    first_stage = macv.iv_average(FORMULA, data, candidates=candidates).first_stage
    assert all("x1 + g + z" in label for label in first_stage.weights.index)
    assert first_stage.bootstrap(3).importance.filter(like="z").sum(axis=1).min() > 1 - 1e-9


@pytest.mark.parametrize("case", ["robust", "weighted", "clustered", "absorbed"])
def test_the_comparison_is_linearmodels(case):
    keywords = {"weighted": {"weights": "age"}, "clustered": {"cluster": "region"}, "absorbed": {"absorb": "region"}}
    result = macv.iv_average(SCHOOLING, macv.datasets.load("schooling"), **keywords.get(case, {}))
    expected = reference("effects").set_index("case")
    close(result.comparisons.loc["Two-stage least squares"], expected.loc[case])
    if case == "robust":
        close(result.strength[["partial_r_squared", "f"]], expected.loc["first stage"])


@pytest.mark.parametrize("cluster", [None, "id"])
def test_the_effective_f_of_one_instrument_is_the_robust_f(cluster):
    data = confounded()
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": data["id"]}} if cluster else {"cov_type": "HC1"}
    expected = smf.ols("d ~ x1 + z2", data).fit(**robust).tvalues["z2"] ** 2
    close(macv.iv_average("y ~ x1 + [d ~ z2]", data, cluster=cluster).strength["effective_f"], expected)


def dense_p_value(data, controls, instruments, clusters, effect):
    """The jackknife Anderson-Rubin test from its definition, with matrices of rows by rows."""
    root, rows = np.sqrt(data["w"].to_numpy()), len(data)
    w, both = (smf.ols(f"y ~ {side}", data).exog * root[:, None] for side in (controls, f"{controls} + {instruments}"))
    m = np.eye(rows) - w @ np.linalg.pinv(w)
    p, is_within = both @ np.linalg.pinv(both) - np.eye(rows) + m, clusters[:, None] == clusters
    (first, second), t = np.nonzero(is_within), np.zeros((rows, rows))
    t[first, second] = np.linalg.lstsq(m[np.ix_(first, first)] * m[np.ix_(second, second)], p[first, second], 1e-10)[0]
    c, e = p - m @ t @ m, m @ (root * (data["y"] - effect * data["d"]).to_numpy())
    close(c[is_within], 0)
    sizes, axes = np.linalg.eigh(m * is_within)
    scaled = axes @ (np.where(sizes > 1e-9, np.abs(sizes) + 1e-300, np.inf) ** -0.5 * (e @ axes))
    pairs = (members := np.eye(clusters.max() + 1)[clusters] * scaled[:, None]).T @ c @ members
    count = round(np.trace(p))
    return stats.chi2.sf(count + np.sqrt(2 * count) * (e @ c @ e) / np.sqrt(2 * np.sum(pairs**2)), count)


@pytest.mark.parametrize(
    ("keywords", "dummies"),
    [
        ({}, "1"),
        ({"cluster": "id"}, "1"),
        ({"cluster": "uneven"}, "1"),
        ({"absorb": "id"}, "C(id)"),
        ({"absorb": ["id", "t"], "groups": "id"}, "C(id) + C(t)"),
    ],
)
def test_the_anderson_rubin_set_is_that_of_dense_matrices(keywords, dummies):
    data = confounded(80).sample(frac=1, random_state=0)
    data = data.assign(uneven=pd.factorize(data["id"].clip(4) * 4 + data["t"] * (data["id"] > 15))[0])
    result = macv.iv_average(FORMULA, data, weights="w", **keywords)
    clusters = data[name].to_numpy() if (name := keywords.get("cluster") or keywords.get("groups")) else np.arange(80)
    [ends] = result.anderson_rubin_set(0.1)
    close([dense_p_value(data, f"x1 + g + {dummies}", "z1 + z2 + z3", clusters, end) for end in ends], [0.1, 0.1], 1e-7)
    lower, upper = result.conf_int(0.1).loc["d"]
    assert lower <= min(ends[0], result.params["d"]) and max(ends[1], result.params["d"]) <= upper


def test_one_instrument_gives_the_usual_robust_test():
    data = confounded(2000)
    result = macv.iv_average("y ~ x1 + [d ~ z2]", data)
    close(result.conf_int(), result.anderson_rubin_set())
    for end in result.conf_int().loc["d"]:
        close(smf.ols(f"I(y - {end} * d) ~ x1 + z2", data).fit(cov_type="HC1").pvalues["z2"], 0.05, 1e-3)


def test_the_levels_of_a_large_factor_serve_as_clusters():
    data = confounded(240)
    by_rows, by_levels = (macv.iv_average(FORMULA, data, absorb="id", groups=groups) for groups in (None, "id"))
    close(by_rows.anderson_rubin_set(), by_levels.anderson_rubin_set())
    assert macv.iv_average("y ~ [d ~ z1]", data, absorb="id").params["d"] == pytest.approx(0.5, abs=0.3)


def test_the_p_value_agrees_with_the_interval():
    data = confounded()
    result = macv.iv_average(FORMULA, data)
    for end in result.conf_int().loc["d"]:
        shifted = macv.iv_average(FORMULA, data.assign(y=data["y"] - end * data["d"]))
        close([shifted.pvalues["d"], abs(shifted.tvalues["d"])], [0.05, stats.norm.isf(0.025)], 1e-7)


def test_weak_instruments_give_an_unbounded_interval_and_rival_ones_no_false_precision():
    data = confounded(400)
    weak = macv.iv_average("y ~ x1 + [d ~ z3]", data)
    assert weak.conf_int().loc["d"].tolist() == [-np.inf, np.inf] and "interval is unbounded" in said(weak)
    # Each instrument has a direct effect, and the two cancel in the estimate.
    rival = macv.iv_average(FORMULA, data.assign(y=data["y"] - 0.5 * data["d"] + 1.2 * data["z1"] - 2 * data["z2"]))
    assert rival.anderson_rubin_set() == [] and "set is empty" in said(rival)
    (estimate, error), law = rival.to_frame().iloc[0, :2], stats.t(399)
    close(
        [*rival.conf_int().loc["d"], rival.pvalues["d"]],
        [*estimate + error * law.ppf([0.025, 0.975]), 2 * law.sf(abs(estimate / error))],
    )


def test_more_instruments_than_rows_have_an_estimate_and_no_interval():
    data = confounded(40)
    noise = pd.DataFrame(np.random.default_rng(1).standard_normal((40, 45))).add_prefix("n")
    result = macv.iv_average(f"y ~ x1 + [d ~ z1 + {' + '.join(noise)}]", data.join(noise))
    assert np.isfinite(result.params["d"]) and np.isnan(result.to_frame().iloc[0, 1:]).all()
    assert "as many as the rows" in said(result)


def test_pooling_one_test_with_itself_changes_nothing_but_imputations_widen_it():
    data = confounded()
    one = macv.iv_average(FORMULA, data)
    with pytest.warns(macv.exceptions.DataWarning, match="nothing in use was imputed"):
        close(effects_of(macv.pool([one, one])).inference.test.accepted(0.05), one.anderson_rubin_set())
    each = [macv.iv_average(FORMULA, data.assign(y=data["y"] + shift * data["d"])) for shift in (-0.2, 0, 0.2)]
    lower, upper = macv.pool(each).conf_int().loc["d"]
    assert lower < each[0].conf_int().loc["d", 0] and each[2].conf_int().loc["d", 1] < upper


@pytest.mark.filterwarnings("ignore::macv_sm.exceptions.MacvWarning")
@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ x1 + d", {}, "names no endogenous variable"),
        ("y ~ x1 + [d ~ ]", {}, "has no instrument"),
        ("y ~ x1 + [d ~ 1]", {}, "has no instrument"),
        ("y ~ x1 + [d ~ x1]", {}, "no instrument that is not a control"),
        ("y ~ x1 + [d ~ I(2 * x1)]", {}, "too few instruments"),
        ("y ~ x1 + [d ~ I(id % 2)]", {"absorb": "id"}, "too few instruments"),
        ("y ~ [d + x1 ~ z1 + z2]", {}, "one endogenous variable"),
        ("y ~ [d ~ z1] + [x1 ~ z2]", {}, "one endogenous variable"),
        ("y ~ x1 * [d ~ z1]", {}, "by itself"),
        ("y ~ d + [d ~ z1]", {}, "only inside the brackets"),
        ("y ~ copy + [d ~ z1]", {}, "controls determine 'd'"),
        ("y ~ x1 + [d ~ I(y + 1)]", {}, "reads the response"),
        ("y ~ bs(x1, df=[3, 4]) + [d ~ z1]", {}, "one basis size"),
        ("y ~ lag(y) + [d ~ z1]", {"groups": "id", "time": "t", "absorb": "id"}, "Nickell"),
        (FORMULA, {"candidates": ["x1"]}, "'x1' has no instrument"),
        (FORMULA, {"candidates": ["x2 + z1"]}, "not among the instruments"),
        (FORMULA, {"cluster": ["id", "t"]}, "one way only"),
    ],
)
def test_refusals(formula, keywords, message):
    with pytest.raises(InputError, match=message):
        macv.iv_average(formula, confounded().assign(copy=lambda rows: rows["d"]), **keywords)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ x1 | d ~ z1", "y ~ x1 + (d ~ z1)", "y ~ d + x1 | z1 + x1"])
@pytest.mark.parametrize("entry", [macv.ols_average, macv.glm_average, macv.quantreg_average])
def test_other_functions_point_here(entry, formula):
    with pytest.raises(FormulaError, match="use iv_average"):
        entry(formula, confounded())


def test_brackets_and_tildes_inside_terms_are_no_equation():
    data = confounded().rename(columns={"x2": "a [b ~ c]"}).assign(flag=lambda rows: rows["x3"] > 0)
    result = macv.iv_average("y ~ Q('a [b ~ c]') + I(~flag) + [d ~ C(g, levels=['c', 'b', 'a']) + z1]", data)
    assert list(result.importance.index) == ["C(g, levels=['c', 'b', 'a'])", "z1"]
