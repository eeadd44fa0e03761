"""In ``average``: models with a second part, instruments, and rows that statsmodels dropped."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.discrete.truncated_model import TruncatedLFPoisson
from statsmodels.othermod.betareg import BetaModel
from statsmodels.sandbox.regression.gmm import IV2SLS

import macv_sm as macv
from macv_sm.exceptions import InputError, UnavailableError
from tests.helpers import close, panel, unwarned


def zero_heavy():
    data, rng = panel("count", 60), np.random.default_rng(1)
    absent = expit(-1 + data["x"] + data["z"] + (data["g"] == "b"))
    return data.assign(y=data["y"] * (rng.random(len(data)) > absent))


def by_patsy(side, **keywords):
    info = patsy.dmatrix(side, zero_heavy()).design_info
    return lambda data: patsy.build_design_matrices([info], data, **keywords)[0]


ZERO_PARTS = {
    "patsy": by_patsy("g + z + I(x**2)", return_type="dataframe"),
    "interaction": by_patsy("g * z", return_type="dataframe"),
    "matrix": by_patsy("C(g, Sum) + cr(z, df=3, constraints='center')"),
    "dummies": lambda data: pd.DataFrame({"one": 1.0, "is_a": 1.0 * (data["g"] == "a"), "z": data["z"]}),
    "array": lambda data: np.column_stack([np.ones(len(data)), data["g"] == "b", 3 - 2 * data["z"], data["x"]]),
}


@pytest.mark.parametrize("name", ZERO_PARTS)
def test_margins_follow_the_zero_part(name, tmp_path):
    data, columns = zero_heavy(), ZERO_PARTS[name]
    with unwarned():
        models = [
            sm.ZeroInflatedPoisson.from_formula(f"y ~ {side}", data, exog_infl=columns(data)) for side in ("x", "g")
        ]
    result = macv.average(models, cv=2, rule="equal")

    def mean(**changes):
        changed = data.assign(**changes)
        return result.predict(changed, exog_infl=columns(changed)).mean()

    expected = {f"g[T.{level}]": mean(g=level) - mean(g="a") for level in "bc"}
    expected |= {x: (mean(**{x: data[x] + 1e-6}) - mean(**{x: data[x] - 1e-6})) / 2e-6 for x in "xz"}
    result.save(tmp_path / "zeros.macv")
    for average in (result, macv.load(tmp_path / "zeros.macv")):
        found = average.get_margeff().summary_frame()["dy/dx"]
        close(found[list(expected)], list(expected.values()), 1e-5)


def test_a_zero_part_without_formulas_is_varied_by_its_names():
    data = zero_heavy().assign(const=1.0)
    model = sm.ZeroInflatedPoisson(data["y"], data[["const", "x"]], exog_infl=data[["const", "x", "z"]])
    result = macv.average([model], cv=2)
    for name, slope in result.get_margeff().summary_frame().loc[["x", "z"], "dy/dx"].items():
        above, below = (data.assign(**{name: data[name] + step}) for step in (1e-6, -1e-6))
        means = [result.predict(rows, exog_infl=rows[["const", "x", "z"]]).mean() for rows in (above, below)]
        close(slope, (means[0] - means[1]) / 2e-6, 1e-5)


def test_a_zero_part_that_cannot_be_traced_has_no_margins():
    data = zero_heavy()
    model = sm.ZeroInflatedPoisson.from_formula("y ~ x", data, exog_infl=np.vander(data["x"], 3))
    with pytest.raises(UnavailableError, match=r"exog_infl.*patsy\.dmatrix"):
        macv.average([model], cv=2).get_margeff()


def test_precision_slopes_are_matched_by_their_variables(tmp_path):
    data = panel().assign(y=lambda frame: expit(frame["y"] - 4))
    sides = {"1": None, "z": "z", "size": "size", "both": "size + z", "log": "np.log(size)"}
    with unwarned():
        models = {k: BetaModel.from_formula("y ~ x", data, exog_precision_formula=v) for k, v in sides.items()}
        fits = {label: model.fit(disp=0, gtol=1e-9).params.to_numpy() for label, model in models.items()}
    macv.average(models, cv=2, rule="equal").save(tmp_path / "beta.macv")
    table = macv.load(tmp_path / "beta.macv").candidate_params.fillna(0)
    assert list(table.columns[2:]) == ["precision", "precision-z", "precision-size", "precision-2 (log)"]
    close(table["precision"], [params[2] for params in fits.values()], 1e-3)
    close(table["precision-z"], [0, fits["z"][3], 0, fits["both"][4], 0], 1e-3)
    close(table["precision-size"], [0, 0, fits["size"][3], fits["both"][3], 0], 1e-3)


def test_unnamed_zero_parts_are_matched_by_their_values():
    data = zero_heavy().assign(one=1.0)
    sides = (["one", "z"], ["one", "x"], ["one", "x", "z"])
    models = [sm.ZeroInflatedPoisson.from_formula("y ~ x", data, exog_infl=data[side].to_numpy()) for side in sides]
    table = macv.average(models, cv=2).candidate_params.fillna(0)
    assert (table[["inflate_z", "inflate_x"]] != 0).to_numpy().tolist() == [[1, 0], [0, 1], [1, 1]]


def instrumented(data, controls, instruments):
    return IV2SLS(data["y"], data[["const", "d", *controls]], data[["const", *controls, *instruments]])


def test_models_may_differ_in_their_controls_but_not_in_their_instruments():
    data = panel().eval("d = x + z + size**2").assign(const=1.0).eval("moved = 2 * x + 1")
    plain = instrumented(data, [], ["x"])
    assert macv.average([plain, instrumented(data, ["t"], ["moved"])], cv=2).params.notna().all()
    for other in (instrumented(data, [], ["x", "z"]), instrumented(data, [], ["z"]), smf.ols("y ~ d", data)):
        with pytest.raises(InputError, match="same excluded instruments"):
            macv.average([plain, other], cv=2)
    with pytest.raises(InputError, match="same excluded instruments"):
        macv.average([instrumented(data, ["z"], ["x"]), instrumented(data, [], ["x", "z"])], cv=2)


@pytest.mark.parametrize("index", ["plain", "id", "text", "both"])
@pytest.mark.parametrize("build", [lambda data: smf.gee("y ~ x", "id", data), lambda data: smf.ols("y ~ x", data)])
def test_dropped_rows_are_found_under_any_index(build, index):
    data = panel()
    data.loc[3, "x"] = data.loc[8, "y"] = np.nan
    indexes = {"id": data["id"].to_numpy(), "text": data.index.astype(str), "both": [data["id"], data["t"]]}
    model = build(data.set_axis(indexes.get(index, data.index)).rename_axis([None] * (1 + (index == "both"))))
    with pytest.raises(InputError, match="dropped rows with missing values"):
        macv.average([model], missing="raise")
    result = macv.average([model], groups="id", cv=2)
    assert "2 rows dropped" in str(result.diagnostics)
    close(result.predict(data.dropna()), smf.ols("y ~ x", data).fit().fittedvalues, 1e-6)


def test_truncated_counts_are_not_missing_values():
    data = zero_heavy()
    result = macv.average([TruncatedLFPoisson.from_formula("y ~ x", data)], missing="raise", cv=2)
    assert result.nobs == (data["y"] > 0).sum()


def test_a_term_that_reads_its_own_response_is_refused():
    data = panel()
    with pytest.raises(macv.exceptions.FormulaError, match="reads the response"):
        macv.average([smf.ols("y ~ x", data), smf.ols("y ~ g.map(y.groupby(g).mean())", data)])
    assert macv.average([smf.ols("I(y - x) ~ x", data)]).nobs == 120


def test_a_hurdle_with_a_large_alpha_has_errors_near_its_sandwich():
    """Its refits run along a curved ridge of the intercept and alpha, on which the predictions barely change."""
    compared = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=600)
        data = pd.DataFrame({"x": x, "y": rng.logseries(1 / (1 + np.exp(-0.4 * x))) * (rng.random(600) < 0.5)})
        res = macv.zero_inflated_average("y ~ x", data, family="nb2", hurdle=True, keep="x")
        if 10 < res.params["alpha"] < 1000:  # in the other samples it is small, or infinite
            results = [res.get_robustcov_results("unconditional"), res]
            results += [res.get_robustcov_results(cluster=data.index // 12, strata=data.index // 120)]
            sandwich, *others = (one.get_prediction(data.head(3)).summary_frame().iloc[:, 1] for one in results)
            assert all((errors / sandwich).between(0.7, 1.5).all() for errors in others)
            compared += 1
    assert compared


def test_an_alpha_at_0_has_a_finite_error_where_the_likelihood_is_convex_in_it():
    found = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"x": rng.normal(size=150), "y": rng.binomial(3, 0.15, 150)})
        res = macv.zero_inflated_average("y ~ x", data, family="nb2", hurdle=True, keep="x")
        found += [res.bse["alpha"]] * int(res.params["alpha"] == 0)
    assert len(found) > 10 and min(found) > 0 and max(found) < 100
