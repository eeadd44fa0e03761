"""Averages that 0.2.0 got wrong, and that are now corrected or refused. Their files keep the numbers that they stored.

The files were written by that release: ``python -m tests.storage.corrected``, with 0.2.0 installed.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.discrete.count_model import ZeroInflatedPoisson
from statsmodels.othermod.betareg import BetaModel
from statsmodels.sandbox.regression.gmm import IV2SLS

import macv_sm as macv
from tests.helpers import panel
from tests.storage.cases import figures

FOLDER = Path(__file__).parent / "files" / "v8" / "corrected"
_LINKS = sm.families.links
_BY_SUBJECT = {"absorb": "id", "groups": "id"}


def _trial():
    """No treated row has the event."""
    data = panel("binomial", 15).assign(treat=lambda data: data["id"] % 2)
    return data.assign(y=data["y"] * (1 - data["treat"]))


def _one_treated_event():
    return _trial().assign(y=lambda data: data["y"].mask(data.index == 4, 1))


def _grades_apart():
    data = panel(subjects=12)
    return data.assign(y=pd.qcut(data["x"], 3, labels=["low", "mid", "high"]))


def _level_without_events():
    return panel("binomial", 20).assign(y=lambda data: data["y"] * (data["g"] != "c"))


def _closed_sites():
    data = panel("count", 12).assign(closed=lambda data: 1 * (data["x"] > 0.5))
    return data.assign(y=data["y"] * (1 - data["closed"]))


def _overdispersed():
    data = panel("count", 12)
    return data.assign(y=np.random.default_rng(1).poisson(data["y"] * np.random.default_rng(2).gamma(2, 1, len(data))))


def _with_gaps():
    return panel(subjects=12).assign(x=lambda data: data["x"].mask(data.index % 5 == 3))


def _with_totals():
    data = panel(subjects=12)[["y", "size", "t"]].round(2)
    return pd.concat([data, data.sum().to_frame().T], ignore_index=True)


def _cells():
    cells = pd.MultiIndex.from_product([list("ABC"), ["m", "f"], [1, 0]], names=["dept", "sex", "y"])
    return cells.to_frame(index=False).assign(n=[51, 31, 9, 2, 35, 20, 17, 8, 12, 20, 20, 39])


def _stray_date():
    data = panel(subjects=12)
    dates = pd.Series(pd.date_range("2019-01-31", periods=4, freq=pd.offsets.MonthEnd())[data["t"]])
    return data.assign(t=dates.mask(data.index == 6, pd.Timestamp("2019-03-14")))


def _aged():
    data = panel(subjects=12)
    return data.assign(age=(40 + 20 * data["z"] + data["t"]).astype("float32"))


def _far_row():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=200)})
    data["y"] = (np.c_[np.zeros(200), data["x"], -data["x"]] + rng.gumbel(size=(200, 3))).argmax(axis=1)
    data.loc[0, ["x", "y"]] = [60, 0]
    return data


def _two_parts():
    data = panel("count", 20)
    data["y"] *= np.random.default_rng(1).random(len(data)) > expit(-1 + 2 * data["z"])
    zero_part = data[["z"]].assign(Intercept=1.0)[["Intercept", "z"]]
    return macv.average([ZeroInflatedPoisson.from_formula("y ~ x", data, exog_infl=zero_part)])


def _precisions():
    data = panel(subjects=12).assign(y=lambda data: expit(data["y"] - 4))
    return macv.average(
        {name: BetaModel.from_formula("y ~ x", data, exog_precision_formula=name) for name in ("z", "size")}
    )


def _instrument_sets():
    data = panel(subjects=12).assign(const=1.0, d=lambda data: data["x"] + data["z"] + data["size"])
    sets = {"one": ["const", "x"], "two": ["const", "x", "z"]}
    return macv.average({name: IV2SLS(data["y"], data[["const", "d"]], data[own]) for name, own in sets.items()}, cv=4)


def _rival_links():
    data = pd.DataFrame({"dose": np.linspace(-2, 1.5, 8), "dead": [8, 12, 18, 27, 38, 48, 56, 59]})
    data["alive"] = 60 - data["dead"]
    families = {link.__name__: sm.families.Binomial(link()) for link in (_LINKS.Logit, _LINKS.Probit)}
    return macv.average({name: smf.glm("dead + alive ~ dose", data, family=own) for name, own in families.items()})


def _binomial(formula, data, **keywords):
    return lambda: macv.glm_average(formula, data(), **{"family": "binomial", **keywords})


def _lagged(data):
    return lambda: macv.ols_average("y ~ lag(x) + z", data(), groups="id", time="t")


CORRECTED = {
    "separated": _binomial("y ~ treat + x", _trial),
    "separated_without_a_row": _binomial("y ~ treat + x", _one_treated_event),
    "separated_level": _binomial("y ~ g + x", _level_without_events),
    "separated_gee": lambda: macv.gee_average("y ~ treat + x", "id", _trial(), family="binomial"),
    "separated_ordinal": lambda: macv.ordinal_average("y ~ x + z", _grades_apart()),
    "separated_multinomial": lambda: macv.multinomial_average("y ~ x + z", _grades_apart()),
    "separated_models": lambda: macv.average([smf.logit(f"y ~ {side}", _trial()) for side in ("x", "x + treat")]),
    "zero_counts": lambda: macv.glm_average("y ~ x + closed", _closed_sites(), family="poisson"),
    "panel_logit": _binomial("y ~ x", lambda: panel("binomial", 30), keep="x", **_BY_SUBJECT),
    "panel_probit": _binomial(
        "y ~ x", lambda: panel("binomial", 30), keep="x", family=sm.families.Binomial(_LINKS.Probit()), **_BY_SUBJECT
    ),
    "dynamic_panel": lambda: macv.ols_average("y ~ lag(y) + x", panel(), time="t", keep="lag(y)", **_BY_SUBJECT),
    "panel_nb2": lambda: macv.glm_average("y ~ x", _overdispersed(), family="nb2", **_BY_SUBJECT),
    "variance_after_many_terms": lambda: macv.variance_average("y ~ C(id)", "x", panel(subjects=12)),
    "response_in_a_term": lambda: macv.ols_average("y ~ x + g.map(y.groupby(g).mean())", panel(subjects=12)),
    "forecast_nb2": lambda: macv.glm_average(
        "y ~ x", _overdispersed(), family="nb2", time="t", cv=macv.RollingOrigin(2), **_BY_SUBJECT
    ),
    "screened": lambda: macv.ols_average("y ~ x + z + size + t", panel(subjects=12), candidates="screen"),
    "comparison_with_gaps": lambda: macv.ols_average("y ~ I(x > 0) + z", _with_gaps()),
    "row_of_totals": lambda: macv.ols_average("y ~ size + t", _with_totals()),
    "table_of_counts": _binomial("y ~ sex + dept", _cells, weights="n"),
    "models_of_counts": lambda: macv.average(
        [
            smf.glm(f"y ~ {side}", _cells(), family=sm.families.Binomial(), freq_weights=_cells()["n"])
            for side in ("1", "sex + dept")
        ]
    ),
    "bridged_years": _lagged(lambda: panel(subjects=12).assign(t=lambda data: 2000 + data["t"] + 3 * (data["t"] > 2))),
    "stray_date": _lagged(_stray_date),
    "row_without_a_chance": lambda: macv.multinomial_average("y ~ x", _far_row()),
    "float32_age": lambda: macv.ols_average("y ~ x + age", _aged(), absorb=["id", "t"], groups="id"),
    "huge_response": lambda: macv.gee_average("I(y * 1e20) ~ x + z", "id", panel(subjects=12)),
    "gamma_aic": lambda: macv.glm_average(
        "y ~ x + z", panel("gamma", 12), family=sm.families.Gamma(_LINKS.Log()), rule="smoothed_aic"
    ),
    "weighted_bic": _binomial(
        "y ~ x + z",
        lambda: panel("binomial", 12).assign(size=lambda data: 1000 * data["size"]),
        weights="size",
        rule="smoothed_bic",
    ),
    "continuous_poisson": lambda: macv.glm_average(
        "y ~ x + z", panel("gamma", 12), family="poisson", rule="smoothed_bic"
    ),
    "two_parts": _two_parts,
    "precisions": _precisions,
    "instrument_sets": _instrument_sets,
    "mixed_models": lambda: macv.average(
        [smf.mixedlm(f"y ~ {side}", panel(subjects=8), groups="id") for side in ("x", "x + z")],
        fit_kwargs={"reml": False},
    ),
    "rival_links": _rival_links,
}


def stored_figures(result):
    """With the coefficients, and the predictions that the weights were chosen on."""
    leave_out = result.cv_predictions.iloc[:, -1].rename(str).to_dict()
    params = result.params.to_dict() if hasattr(result, "params") else {}
    return {**figures(result), "params": params, "leave_out": leave_out}


if __name__ == "__main__":
    if macv.__version__ != "0.2.0" or (FOLDER / "figures.json").exists():
        raise SystemExit("These files are those of 0.2.0, and are never written again.")
    warnings.simplefilter("ignore")
    FOLDER.mkdir(exist_ok=True)
    results = {name: make() for name, make in CORRECTED.items()}
    for name, result in results.items():
        result.save(FOLDER / f"{name}.macv")
    (FOLDER / "figures.json").write_text(json.dumps({name: stored_figures(own) for name, own in results.items()}))
