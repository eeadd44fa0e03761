"""Averages whose files hold what those of ``tests/examples.py`` do not: each scheme, loss and kind of object."""

from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import macv_sm as macv
from macv_sm import losses
from macv_sm._results.model_average import record_of
from tests.helpers import panel, ring

FILES = Path(__file__).parent / "files"


def quartic(y, prediction):
    return (y - prediction) ** 4


def bent(values):
    return np.tanh(values)


class Line:
    """Least squares on x, as the user's own estimating equation."""

    param_names = ("Intercept", "x")
    start_params = (0.0, 0.0)

    def __init__(self, data):
        self.endog, self.x = data["y"].to_numpy(), data["x"].to_numpy()

    def scores(self, params):
        return np.column_stack([np.ones(len(self.x)), self.x]) * (self.endog - params[0] - params[1] * self.x)[:, None]

    def predict(self, params, rows):
        return params[0] + params[1] * self.x[rows]


def _with_gaps():
    data = panel(subjects=12).iloc[::-1]
    return data.assign(x=data["x"].mask(data.index % 11 == 3))


def _completed(data):
    return [data.fillna({"x": value}) for value in (-0.5, 0.0, 0.7)]


def _grades():
    data = _with_gaps()
    return data.assign(y=pd.qcut(data["y"], 3, labels=["low", "mid", "high"]))


def _fixed_correlation():
    data = panel(subjects=12)
    structure = macv.correlation_average("y ~ x", "id", data, time="t").to_cov_struct()
    return macv.gee_average("y ~ x", "id", data, time="t", cov_struct=[structure, "independence"])


def _given_splits():
    data = _with_gaps()
    splits = [(np.flatnonzero(data["t"] < t), np.flatnonzero(data["t"] == t)) for t in (2, 3)]
    return macv.ols_average("y ~ x + z", data, groups="id", cv=splits)


def _typed():
    data = _with_gaps()
    return data.assign(
        level=np.arange(len(data)) % 3,
        small=data["z"].astype("float32"),
        count=(data["t"] * 2).astype("Int64"),
        day=pd.Timestamp("2020-03-01", tz="Europe/Rome") + pd.to_timedelta(np.arange(len(data)) * 7, "h"),
    )


def _quiet_subject():
    return panel("count", 12).assign(y=lambda data: data["y"] * (data["id"] != 3))


def _under(loss, kind="gaussian"):
    return lambda: macv.ols_average("y ~ x + z", panel(kind, 12), loss=loss)


NAMESPACE = {"quartic": quartic, "bent": bent, "Line": Line(panel(subjects=12))}
CASES = {
    "user_loss": lambda: macv.ols_average("y ~ bent(x) + z", panel(subjects=12), loss=quartic),
    "family_deviance": lambda: macv.glm_average(
        "y ~ x + z", panel("gamma", 12), family=sm.families.InverseGaussian(sm.families.links.Log())
    ),
    "fixed_correlation": _fixed_correlation,
    "given_splits": _given_splits,
    "given_weights": lambda: macv.ols_average("y ~ x + z", _with_gaps()).reweight({"x": 0.25, "x + z": 0.75}),
    "no_guard": lambda: macv.glm_average("y ~ x + z", panel("count", 12), family="poisson", guard=False, keep="x"),
    "exact_refits": lambda: macv.gee_average("y ~ x + z", "id", _with_gaps(), cv="exact", candidates="nested"),
    "screen": lambda: macv.ols_average("y ~ x + z + size", panel(subjects=12), candidates="screen", cv=3, seed=4),
    "spatial_ols": lambda: macv.sar_average("y ~ x", panel(subjects=12), ring(48), method="ols"),
    "process": lambda: macv.quantile_process("y ~ x", panel(subjects=12), [0.25, 0.75]),
    "own_equation": lambda: macv.average([NAMESPACE["Line"]]),
    "mixed_kinds": lambda: macv.average(
        [smf.poisson("y ~ x", panel("count", 12)), smf.glm("y ~ z", panel("count", 12), family=sm.families.Poisson())]
    ),
    "absolute": _under(losses.Absolute()),
    "brier": _under(losses.Brier(), "binomial"),
    "expectile": _under(losses.Expectile(0.8)),
    "gamma_deviance": _under(losses.GammaDeviance(), "gamma"),
    "huber": _under(losses.Huber(0.4)),
    "terms_of_many_rows": lambda: macv.ols_average("y ~ x + I(z - z.mean()) + bs(size, df=4)", _with_gaps()),
    "integers_as_text": lambda: macv.ols_average("y ~ x + I('n' + level.astype(str))", _typed()),
    "column_types": lambda: macv.ols_average("y ~ x + I(small > 0.1) + count + day.dt.hour", _typed()),
    "both_orders": lambda: macv.average(
        [smf.ols(f"y ~ x + z + {pair}", panel(subjects=12)) for pair in ("x:z", "z:x")]
    ),
    "weighted_models": lambda: macv.average(
        [smf.wls(f"y ~ {terms}", panel(subjects=12), weights=np.arange(1, 49)) for terms in ("x", "x + z")]
    ),
}
SINCE_8 = {
    "clustered": lambda: macv.ols_average("y ~ x + z", _with_gaps(), cluster=["id", "t"]),
    "unconditional": lambda: macv.ols_average("y ~ x + z", _with_gaps(), cov_type="unconditional", cluster="id"),
    "absorbed": lambda: macv.ols_average(
        "y ~ x + z * t", _with_gaps(), absorb=["id", "g:t"], groups="id", weights="size"
    ),
    "absorbed_counts": lambda: macv.glm_average("y ~ x + t", _quiet_subject(), family="poisson", absorb="id"),
    "quiet_level": lambda: macv.glm_average("y ~ x + C(id)", _quiet_subject(), family="poisson"),
    "rolling": lambda: macv.ols_average(
        "y ~ lag(y) + diff(np.log(size)) + x", _with_gaps(), groups="id", time="t", cv=macv.RollingOrigin(1, window=2)
    ),
    "series": lambda: macv.quantreg_average(
        "y ~ x + lead(z, 2)", panel().iloc[::-1], time=np.arange(120), weights="size"
    ),
    "gee_weights": lambda: macv.gee_average("y ~ x", "id", panel(subjects=12), time="t", weights="size"),
    "nb2": lambda: macv.glm_average("I(y * t) ~ x + z", panel("count", 12), family="nb2"),
    "gee_nb2": lambda: macv.gee_average("I(y * t) ~ x", "id", panel("count", 12), time="t", family="nb2"),
    "regularized": lambda: macv.gee_average("y ~ x + z", "id", _with_gaps(), time="t", rule="regularized"),
    "given_prior": lambda: macv.ols_average("y ~ x + z", _with_gaps()).reweight(
        "regularized", strength=2, prior={"x": 1, "z": 1, "x + z": 2}
    ),
    "regularized_process": lambda: macv.quantile_process("y ~ x", panel(subjects=12), [0.25, 0.75], rule="regularized"),
    "path": lambda: macv.glm_average(
        "y ~ x * g + z", panel("count", 12), family="poisson", candidates="path", cv=3, rule="smoothed_aic"
    ),
    "spatial_models": lambda: macv.sar_average(
        "y ~ x", panel(subjects=12), {"ring": ring(48), "none": None}, model=["slx", "error", "lag"], predictor="best"
    ),
    "spatial_blocks": lambda: macv.sar_average(
        "y ~ x",
        panel(subjects=12).assign(x=lambda data: data["x"].mask(data.index.isin([3, 5]))),
        ring(48, 1),
        model="durbin",
        standardize=False,
        cv=macv.SpatialBlocks(3, buffer=1),
    ),
    "blocks_of_points": lambda: macv.ols_average(
        "y ~ x", _with_gaps(), groups="id", cv=macv.SpatialBlocks(3, ["id", "t"], 1.5)
    ),
    "ordinal": lambda: macv.ordinal_average("y ~ x + g", _grades(), groups="id", weights="size"),
    "ordinal_links": lambda: macv.ordinal_average("y ~ x", _grades(), link=["cloglog", "probit"], cv=3),
    "multinomial": lambda: macv.multinomial_average("C(y, Treatment('mid')) ~ x + z", _grades(), rule="regularized"),
    "pooled": lambda: macv.pool(
        macv.ols_average("y ~ bent(x) + g", table, groups="id") for table in _completed(_with_gaps())
    ),
}
"""The cases that format 1 cannot hold."""
SINCE_9 = {
    "repeated_cases": lambda: macv.ols_average("y ~ center(x) + z", _with_gaps(), freq_weights="t", cv=3),
    "cases_in_clusters": lambda: macv.ols_average(
        "y ~ x + z", _with_gaps(), freq_weights=_with_gaps()["t"] * 1000, cluster="id"
    ),
    "stretches": lambda: macv.ols_average("lead(y, 8) ~ x + z", panel().iloc[::-1], time=np.arange(120)),
    "effect": lambda: macv.effect_average("y ~ bent(x) + g", _with_gaps(), "size", absorb="id", groups="id", cv=3),
    "effect_on_treated": lambda: macv.effect_average("y ~ x + z", _with_gaps(), "I(size > 1.2)", estimand="att"),
    "pooled_instruments": lambda: macv.pool(
        macv.iv_average("y ~ z + [I(x + size) ~ x + t]", table, cluster="id") for table in _completed(_with_gaps())
    ),
    "survival": lambda: macv.survival_average("Surv(size, y > 4) ~ x + z + strata(g)", _with_gaps(), ties="breslow"),
    "survival_models": lambda: macv.survival_average(
        "Surv(t, t + size / 2, x > 0) ~ z", panel(), model=["cox", "lognormal"], groups="id", cv=3
    ),
    "tobit": lambda: macv.tobit_average("np.clip(y, 3, 5) ~ x + z", _with_gaps(), left=3, right=5),
    "beta": lambda: macv.beta_average("I(y / 20) ~ x + g", _with_gaps(), precision="x", keep="precision:x"),
    "zero_inflated": lambda: macv.zero_inflated_average(
        "I(y * t) ~ x", panel("count", 12), zero="z", family=["poisson", "nb2"], exposure="size"
    ),
    "hurdle": lambda: macv.zero_inflated_average("I(y * t) ~ x", panel("count", 12), zero="x", hurdle=True, cv=3),
    "conditional_logit": lambda: macv.conditional_logit_average("y ~ x + t", panel("binomial"), groups="id"),
    "mixed": lambda: macv.mixed_average("y ~ x + t + (t | id) + (1 | id:g)", _with_gaps(), keep="x"),
    "mixed_counts": lambda: macv.mixed_average("y ~ x + (1 | id)", panel("count", 12), family="nb2", exposure="size"),
    "survey": lambda: macv.ols_average(
        "y ~ poly(x, 2) + z",
        _with_gaps().eval("h = id // 5").eval("k = id % 5"),
        weights="size",
        cluster="k",
        strata="h",
    ),
    "cases_in_parts": lambda: macv.ordinal_average("y ~ x + g", _grades(), freq_weights=_grades()["t"] * 1000),
}
"""Those that format 8 cannot hold either."""
CASES |= SINCE_8 | SINCE_9
FIRST_FORMAT = dict.fromkeys(CASES, 1) | dict.fromkeys(SINCE_8, 8) | dict.fromkeys(SINCE_9, 9)


def has_revised_errors(result, version):
    """Errors are not stored. They follow a correction of the fit, and today's methods for these three families."""
    if not isinstance(result, macv.ModelAverage):
        return version == 8 and isinstance(result, macv.QuantileProcess)
    is_revised = version == 8 and record_of(result).study.kind in ("sar", "correlation", "quantile")
    return is_revised or bool(record_of(result).corrections)


def figures(result):
    """What a reader of the file must find again."""
    if isinstance(result, macv.QuantileProcess):
        return {f"{q}: {name}": value for q, average in result.items() for name, value in figures(average).items()}
    if isinstance(result, macv.EffectAverage | macv.IVAverage | macv.PooledEffect):
        return {"effect": result.to_frame().iloc[0].to_dict(), "rivals": result.comparisons["coef"].to_dict()}
    if isinstance(result, macv.PooledAverage):
        parts = {f"{k}: {name}": value for k, own in enumerate(result.averages) for name, value in figures(own).items()}
        return {**parts, "bse": result.bse.to_dict(), "fmi": result.fmi.to_dict()}
    fitted = result.fittedvalues
    setup = {row[2]: row[3] for row in result.summary().tables[0].data}
    return {
        "weights": result.weights.to_dict(),
        "cv": result.candidates["cv"].to_dict(),
        "bse": result.bse.to_dict() if hasattr(result, "bse") else {},
        "fitted": (fitted if fitted.ndim == 1 else fitted.iloc[:, -1]).rename(str).to_dict(),
        "totals": {"criterion": result.criterion, "dropped": len(result.diagnostics.rows_dropped)},
        "setup": {name: setup[name] for name in ("Candidates:", "Weights:", "Leave-out:", "Loss:")},
    }
