"""Tables keep three significant figures and whole names, and their notes give the true cause."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.discrete.count_model import ZeroInflatedPoisson

import macv_sm as macv
from macv_sm._reports.report import number
from macv_sm._support import decimals, percent
from macv_sm.exceptions import InputError


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(72, 3)), columns=["a", "b", "c"]).assign(plot=np.arange(72) // 6)
    counts = rng.poisson(rng.gamma(3, np.exp(1 + 0.3 * table["a"]) / 3)) * (rng.random(72) > 0.3)
    return table.assign(y=table["a"] + rng.normal(size=12)[table["plot"]] + rng.normal(size=72), count=counts)


def test_a_number_of_any_size_keeps_three_figures():
    for value in np.outer([1.004, -1.049, 2.545, 9.996], 10.0 ** np.arange(-12, 12)).flat:
        for shown in (number(value), decimals(value, 2)):
            assert float(shown) == pytest.approx(value, rel=5e-3, abs=0)
    assert list(map(percent, (0.00004567, 0.25, 0.99996, 1))) == ["0.00457%", "25.0%", "99.996%", "100%"]


@pytest.mark.parametrize("unit", [1e-4, 3e-3, 0.05])
def test_estimates_errors_and_criteria_keep_their_figures_in_small_units(unit, data):
    result = macv.ols_average("y ~ a + b", data.assign(y=unit * data["y"]), keep=["a", "b"])
    rows = [row for table in result.summary().tables for row in table.data]
    printed = next(row for row in rows if row[0] == "b")[1:3] + next(r for r in rows if r[0].startswith("This av"))[1:]
    np.testing.assert_allclose(list(map(float, printed)), [result.params["b"], result.bse["b"], result.criterion], 5e-3)


def test_a_refusal_gives_the_true_level_of_an_interval(data):
    with pytest.raises(InputError, match=r"A 99\.9% interval needs"):
        macv.ols_average("y ~ a", data).prediction_interval(data, alpha=0.001)


@pytest.mark.parametrize(
    "name", ["weight_gain_over_first_year_kg", "change_in_systolic_blood_pressure_from_baseline_mmHg"]
)
def test_a_summary_does_not_break_a_long_name(name, data):
    lines = str(macv.ols_average(f"{name} ~ a", data.rename(columns={"y": name})).summary()).splitlines()
    assert any(name in line for line in lines) and max(map(len, lines)) <= 80


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("model", "terms"),
    [
        (lambda side, d: smf.mixedlm(f"y ~ {side}", d, groups="plot"), {"a", "b"}),
        (lambda side, d: smf.negativebinomial(f"count ~ {side}", d), {"a", "b"}),
        (
            lambda side, d: ZeroInflatedPoisson.from_formula(f"count ~ {side}", d, exog_infl=d[["c"]].assign(const=1)),
            {"a", "b", "inflate_c"},
        ),
    ],
)
def test_importance_lists_terms_and_no_variance_or_dispersion(model, terms, data):
    assert set(macv.average([model(side, data) for side in ("a", "a + b")], cv=2).importance.index) == terms


@pytest.mark.parametrize("candidates", ["all", "nested", "path", "screen", "search"])
@pytest.mark.parametrize("value", [0.0, 0.3, "only"])
def test_a_constant_column_is_called_constant(candidates, value, data):
    result = macv.ols_average("y ~ a + k + b", data.assign(k=value), candidates=candidates)
    notes = result.summary().extra_txt
    assert re.search(r"No standard error for 'k[^']*': constant", notes) and "in two ways" not in notes
    assert result.bse.filter(like="k").isna().all()


@pytest.mark.parametrize("with_info", [False, True])
def test_stargazer_keeps_names_as_text_and_three_figures(with_info, data):
    stargazer = pytest.importorskip("stargazer.stargazer")
    from macv_sm.stargazer import add_info

    frame = data.assign(assay=["0 none", "<LOD", "a_b & 5%"] * 24, y_1=1e-3 * data["y"])
    result = macv.ols_average("I(y_1 * (a < 9)) ~ assay + a", frame, keep=["assay", "a"])
    table = stargazer.Stargazer([result])
    if with_info:
        add_info(table).covariate_order(list(result.params.index))
    html = table.render_html()
    assert "assay[T.&lt;LOD]" in html and "(a &lt; 9)" in html and "<LOD" not in html
    for latex in (table.render_latex(), table.render_latex(escape=True)):
        assert r"T.a\_b \& 5\%" in latex and r"\textless{}LOD" in latex and r"I(y\_1" in latex
    assert float(re.search(r">a</td><td>(.*?)<", html)[1]) == pytest.approx(result.params["a"], rel=5e-3)
    table.rename_covariates({"a": r"$\alpha$"})
    assert r" $\alpha$ &" in table.render_latex()
