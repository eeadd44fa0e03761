"""What the results for one effect share: pooling, tables, pictures and the specification curve."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import macv_sm as macv
from macv_sm._support import decimals
from macv_sm.exceptions import InputError, InputTypeError, UnavailableError
from tests.effects.samples import confounded
from tests.helpers import close, said, unwarned

CALLS = {
    "coefficient": lambda data: macv.effect_average("y ~ x1 + x2", data, "d", absorb="t", cluster="id"),
    "ate": lambda data: macv.effect_average("y ~ x1 + x2", data, "arm", estimand="ate"),
    "instrumented": lambda data: macv.iv_average("y ~ x1 + [d ~ z1 + z2]", data),
}


def imputations():
    data, rng = confounded(), np.random.default_rng(1)
    return [data.assign(x1=data["x1"].mask(data.index % 4 == 0, rng.standard_normal(len(data)))) for _ in range(4)]


@pytest.mark.parametrize("name", CALLS)
def test_pooling_is_by_rubins_rules(name, tmp_path):
    each = list(map(CALLS[name], imputations()))
    estimates, errors = np.array([(one.params.item(), one.bse.item()) for one in each]).T
    macv.pool(each).save(tmp_path / "pool.macv")
    pooled = macv.load(tmp_path / "pool.macv")
    close(
        [pooled.params.item(), pooled.bse.item() ** 2],
        [estimates.mean(), np.mean(errors**2) + 1.25 * estimates.var(ddof=1)],
    )
    close(pooled.importance, np.mean([one.importance for one in each], axis=0))
    assert "4 imputations are pooled" in said(pooled) and len(pooled.reweight("equal").averages) == 4


def test_different_effects_are_not_pooled():
    first, second = imputations()[:2]
    with pytest.raises(InputError, match="differ in their estimand"):
        macv.pool([CALLS["ate"](first), macv.effect_average("y ~ x1 + x2", second, "arm", estimand="att")])
    with pytest.raises(InputError, match="differ in their formula"):
        macv.pool([CALLS["ate"](first), macv.effect_average("y ~ x1", second, "arm", estimand="ate")])
    with pytest.raises(InputTypeError, match="must be a ModelAverage"):
        macv.pool([CALLS["ate"](first), macv.ols_average("y ~ x1", second)])


def test_the_three_table_makers():
    maketables, stargazer = pytest.importorskip("maketables"), pytest.importorskip("stargazer.stargazer")
    from macv_sm.stargazer import add_info

    columns = [*(call(confounded()) for call in CALLS.values()), macv.pool(map(CALLS["ate"], imputations()))]
    info = macv.table_info(columns)
    assert info["Estimates"] == ["coefficient", "ATE", "IV coefficient", "ATE"]
    assert info["P-values"] == ["full model", "average", "Anderson-Rubin", "average"]
    assert info["Fixed effects: t"] == ["Yes", "No", "No", "No"] and info["Imputations"] == ["", "", "", "4"]
    with unwarned():
        texts = [
            summary_col(columns, float_format="%.3f", info_dict=info).as_text(),
            maketables.ETable(columns, custom_model_stats=info).make(type="tex"),
            add_info(stargazer.Stargazer(columns)).render_latex(),
        ]
    values = [value for one in columns for value in (one.params.item(), one.bse.item())]
    assert all(f"{value:.3f}" in text for text in texts[:2] for value in values)
    assert all(decimals(value, 3) in texts[2] for value in values)


def test_the_specifications_are_least_squares_with_each_set_of_controls():
    data = confounded()
    result = macv.effect_average("y ~ x1 + x2 + g", data, "d", cluster="id")
    table = result.specifications("d")
    for terms, row in table.set_index("terms").iterrows():
        fit = smf.ols(f"y ~ d + {terms}", data).fit(cov_type="cluster", cov_kwds={"groups": data["id"]}, use_t=True)
        close(row[["coef", "std_err", "lower", "upper"]], [fit.params["d"], fit.bse["d"], *fit.conf_int().loc["d"]])
    close(table["weight"], (result.outcome_model.weights + result.treatment_model.weights) / 2)


def test_pictures_show_the_numbers():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    data = confounded().rename(columns={"x1": "$a$"})
    result = macv.effect_average("y ~ Q('$a$') + x2", data, "arm", estimand="ate")
    treated, untreated = result.plot_overlap(bins=5).axes[0].containers
    edges = np.histogram_bin_edges(result.propensity, 5)
    close(treated.datavalues, 100 * np.histogram(result.propensity[data["arm"] == 1], edges)[0] / data["arm"].sum())
    close(untreated.datavalues.sum(), -100)
    ax = result.plot_importance().axes[0]
    close(np.sort([bars.datavalues for bars in ax.containers]), np.sort(result.importance.T))
    assert r"Q('\$a\$')" in [label.get_text() for label in ax.get_yticklabels()]
    plain = macv.effect_average("y ~ x2 + x3", data, "d")
    close(plain.plot_specifications().axes[0].lines[0].get_ydata(), np.sort(plain.specifications()["coef"]))
    for refused in (plain.plot_overlap, result.plot_specifications):
        with pytest.raises(UnavailableError):
            refused()
    pyplot.close("all")
