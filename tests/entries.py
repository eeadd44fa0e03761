"""Every entry function behind one signature, so that a test can run across them all. A new family joins here."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import macv_sm as macv
from tests import references
from tests.helpers import ring, unwarned
from tests.references import capped, zscore  # noqa: F401  (formulas find them in this module)


def _spatial(formula, data, **keywords):
    # The map follows the column 'place', so that it moves with the rows.
    places = np.asarray(data["place"], dtype=int)
    return macv.sar_average(
        formula, data, pd.DataFrame(ring(len(places)), np.sort(places), np.sort(places)), ids="place", **keywords
    )


def _variance(formula, data, **keywords):
    return macv.variance_average(formula, formula.partition("~")[2], data, groups="id", **keywords)


ENTRIES = {
    "gee": lambda formula, data, **more: macv.gee_average(formula, data=data, **{"groups": "id", "time": "t", **more}),
    "glm": lambda formula, data, **more: macv.glm_average(formula, data, **{"groups": "id", **more}),
    "ols": lambda formula, data, **more: macv.ols_average(formula, data, **{"groups": "id", **more}),
    "quantreg": lambda formula, data, **more: macv.quantreg_average(formula, data, **{"groups": "id", **more}),
    "process": lambda formula, data, **more: macv.quantile_process(formula, data, [0.3], **{"groups": "id", **more})[
        0.3
    ],
    "sar": _spatial,
    "variance": _variance,
    "correlation": lambda formula, data, **more: macv.correlation_average(
        formula, data=data, **{"groups": "id", "time": "t", **more}
    ),
}


def across(*names, but=()):
    chosen = [name for name in names or ENTRIES if name not in but]
    return pytest.mark.parametrize("entry", [ENTRIES[name] for name in chosen], ids=chosen)


every_entry = across()
with_subsets = across(but=["correlation"])
with_groups = across(but=["sar", "variance"])
with_time = across("gee", "correlation")
with_new_rows = across(but=["correlation", "sar"])
with_family = across("gee", "glm", "correlation")


def _models(formula, data, candidates=None, **keywords):
    """The formula with and without its last column, as statsmodels models."""
    with unwarned():
        sides = candidates if isinstance(candidates, list) else [formula.partition("~")[2]]
        formulas = [f"y ~ {side}" for side in sides] + [f"{formula} - w"] * (candidates == "nested")
        models = [smf.ols(text, data, eval_env=references.SCOPE) for text in formulas]
    return macv.average(models, **{"groups": "id", **keywords})


def _categories(function):
    """Three levels, from the later digits of y."""
    return lambda formula, data, **more: function(
        formula.replace("y ~", "I(y * 7 // 1 % 3) ~"), data, **{"groups": "id", **more}
    )


def _survival(formula, data, **keywords):
    """Every subject's first visit is censored."""
    return macv.survival_average(formula.replace("y ~", "Surv(y, t > 0) ~"), data, **{"cluster": "id", **keywords})


def _of_response(function, response, **fixed):
    return lambda formula, data, **more: function(
        formula.replace("y ~", f"I({response}) ~"), data, **{"groups": "id", **fixed, **more}
    )


_censored = _of_response(macv.tobit_average, "y + (4 - y) * (y < 4)", left=4)
_shares = _of_response(macv.beta_average, "(y + 1) / (y + 5)")
_with_zeros = _of_response(macv.zero_inflated_average, "y ** 2 // 2 * (t > 0)")
_cases = _of_response(macv.conditional_logit_average, "y * 7 // 1 % 2")


def _mixed(formula, data, random="(1 | id)", **keywords):
    return macv.mixed_average(f"{formula} + {random}", data, **keywords)


def _mixed_counts(formula, data, **keywords):
    return _mixed(formula.replace("y ~", "I(y ** 2 // 2) ~"), data, family="poisson", **keywords)


@dataclass(frozen=True)
class Family:
    """What the property tests need: the ``keywords`` under which one candidate is what ``reference`` gives.

    ``reference(model, data, result)`` takes the formula as a statsmodels OLS model, and the rows that this uses.
    """

    function: Callable
    call: Callable
    reference: Callable
    keywords: tuple = ()
    has_terms: bool = True
    predicts_some_rows: bool = True
    reads_any_table: bool = True


FAMILIES = {
    "gee": Family(macv.gee_average, ENTRIES["gee"], references.gee, (("cov_struct", "exchangeable"),)),
    "glm": Family(macv.glm_average, ENTRIES["glm"], references.poisson, (("family", "poisson"),)),
    "ols": Family(macv.ols_average, ENTRIES["ols"], references.least_squares),
    "quantreg": Family(macv.quantreg_average, ENTRIES["quantreg"], references.quantile, (("q", 0.3),)),
    "process": Family(macv.quantile_process, ENTRIES["process"], references.quantile),
    "sar": Family(macv.sar_average, ENTRIES["sar"], references.spatial_lag, predicts_some_rows=False),
    "variance": Family(macv.variance_average, ENTRIES["variance"], references.variance),
    "correlation": Family(
        macv.correlation_average,
        ENTRIES["correlation"],
        references.correlation,
        has_terms=False,
        predicts_some_rows=False,
    ),
    "ordinal": Family(macv.ordinal_average, _categories(macv.ordinal_average), references.ordinal),
    "multinomial": Family(macv.multinomial_average, _categories(macv.multinomial_average), references.multinomial),
    "survival": Family(macv.survival_average, _survival, references.cox),
    "tobit": Family(macv.tobit_average, _censored, references.tobit),
    "beta": Family(macv.beta_average, _shares, references.beta),
    "zero-inflated": Family(macv.zero_inflated_average, _with_zeros, references.zero_inflated),
    "conditional": Family(macv.conditional_logit_average, _cases, references.conditional, predicts_some_rows=False),
    "mixed": Family(macv.mixed_average, _mixed, references.mixed),
    "average": Family(macv.average, _models, references.least_squares, reads_any_table=False),
}


def _with(name, **keywords):
    family = FAMILIES[name]
    return replace(family, keywords=(*family.keywords, *keywords.items()))


def _lagged(formula, data, candidates, **keywords):
    return ENTRIES["ols"](formula.replace("~", "~ lag(y) + diff(z) +"), data, candidates=candidates, **keywords)


def _series(formula, data, **keywords):
    return macv.ols_average(formula, data, time="place", **keywords)


def _counts(formula, data, **keywords):
    return ENTRIES["glm"](formula.replace("y ~", "I(y ** 3 // 2) ~"), data, **keywords)


def _path(formula, data, candidates, **keywords):
    return ENTRIES["glm"](formula, data, candidates="path", **{"cv": 2, **keywords})


# The options that change how a family fits or scores. The properties that need no reference hold for them too.
WITH_OPTIONS = {
    "ols-absorbed": _with("ols", absorb=["id", "t"], weights="size"),
    "glm-absorbed": _with("glm", absorb="id", exposure="size"),
    "glm-rolling": _with("glm", time="t", cv=macv.RollingOrigin(2, window=2)),
    "ols-lags": replace(_with("ols", time="t", cv=macv.RollingOrigin(2)), call=_lagged, predicts_some_rows=False),
    "ols-series": replace(FAMILIES["ols"], call=_series),
    "gee-weights": _with("gee", weights="size"),
    "quantreg-weights": _with("quantreg", weights="size", time="t"),
    "glm-path-regularized": replace(_with("glm", rule="regularized"), call=_path),
    "sar-models": _with("sar", model=["error", "durbin"], predictor="best"),
    "ordinal-links": _with("ordinal", link=["probit", "cloglog"], weights="size", groups=None),
    "multinomial-rows": _with("multinomial", groups=None),
    "survival-models": _with("survival", model=["weibull", "cox"], weights="size", cluster=None),
    "hurdle": _with("zero-inflated", hurdle=True, zero="size", family=["poisson", "nb2"], groups=None),
    "beta-precision": _with("beta", precision="t", weights="size"),
    "mixed-slope": _with("mixed", random="t + (t | id)"),
    "mixed-counts": replace(FAMILIES["mixed"], call=_mixed_counts),
    "glm-nb2": replace(_with("glm", family="nb2"), call=_counts),
}


def _effect(formula, data, treatment="place", **keywords):
    return macv.effect_average(formula, data, treatment, **{"groups": "id", **keywords})


def _instrumented(formula, data, **keywords):
    """The column 'place' instruments the number of the subject."""
    return macv.iv_average(f"{formula} + [I(id + size) ~ place + t]", data, **{"groups": "id", **keywords})


# They return the effect of one variable, and have property tests of their own.
EFFECTS = {
    "coefficient": (macv.effect_average, _effect),
    "absorbed": (macv.effect_average, partial(_effect, treatment="size", absorb="id", weights="size")),
    "ate": (macv.effect_average, partial(_effect, treatment="I(place % 2)", estimand="ate")),
    "att": (macv.effect_average, partial(_effect, treatment="I(place % 2)", estimand="att", family="gamma")),
    "instruments": (macv.iv_average, _instrumented),
}
