"""A statsmodels model as an estimating equation, which is built afresh for each set of rows.

The tables say which of statsmodels' classes can be averaged, and why the others cannot. A likelihood that is hard to
fit gets a second attempt on orthonormal columns, where statsmodels' optimisers are at their best.
"""

import copy
import inspect
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.fits import DIVERGED, FitFailed
from macv_sm._families.criteria import DISCRETE, distribution_of
from macv_sm._families.families import Family, read_family
from macv_sm._process import muted_while_quiet, quiet
from macv_sm._support import Array
from macv_sm._types import Model, Results
from macv_sm.exceptions import InputError

SUPPORTED = frozenset(
    {"OLS", "WLS", "GLS", "RLM", "QuantReg", "GLM", "GEE", "MixedLM", "BetaModel", "TLinearModel", "IV2SLS"}
    | {"Logit", "Probit", "Poisson", "NegativeBinomial", "NegativeBinomialP", "GeneralizedPoisson"}
    | {"ZeroInflatedPoisson", "ZeroInflatedNegativeBinomialP", "ZeroInflatedGeneralizedPoisson"}
    | {"TruncatedLFPoisson", "TruncatedLFNegativeBinomialP", "TruncatedLFGeneralizedPoisson"}
)
_REFUSED = {
    "it predicts several columns, and one is needed": ("MultivariateLS", "MANOVA", "CanCorr", "Factor"),
    "it predicts several columns. Use ordinal_average or multinomial_average, with groups= for repeated measures": (
        *("MNLogit", "OrderedModel", "OrdinalGEE", "NominalGEE"),
    ),
    "it conditions each group's level away. Use conditional_logit_average": ("ConditionalLogit", "ConditionalMNLogit"),
    "it conditions each group's level away. Use glm_average with absorb=": ("ConditionalPoisson",),
    "it models a hazard, which survival_average serves": ("PHReg",),
    "its rows follow one another in time, so they cannot be left out": (
        *("GLSAR", "RecursiveLS", "RollingOLS", "RollingWLS", "TimeSeriesModel"),
    ),
    "its splines cannot be rebuilt. Use glm_average with ps(x, df=...) terms": ("GLMGam", "LogitGam"),
    "its weights come from another method than fit(). Pass them to WLS": ("GLSHet", "GLSHet2"),
    "its random effects cannot be left out. Use mixed_average": ("BinomialBayesMixedGLM", "PoissonBayesMixedGLM"),
    "it cannot be rebuilt. Use zero_inflated_average with hurdle=True": ("HurdleCountModel",),
}
_REASONS = {name: reason for reason, names in _REFUSED.items() for name in names}
HELD_DEPENDENCE = "dep_params"
"""The keyword for the parameters of a working correlation that a GEE does not update."""
TRIALS = "trials"
"""The keyword for the trials of 'successes + failures'. The model is built without it: its weights include them."""
ZERO_PART = "zero_part"
"""The keyword for {'formula': ...}, whose terms give the columns of ``exog_infl``. The model is built without it."""

_MORE_ITERATIONS = {"maxiter": 500, "disp": 0}
_MOST_SEARCH_STEPS = 3000


def refuse_unsupported(model_class: type, label: str) -> None:
    """The user's own subclass passes, unless it derives from a class that is refused for a reason."""
    library = model_class.__module__.partition(".")[0]
    ancestors = [cls.__name__ for cls in model_class.__mro__ if cls.__module__.startswith("statsmodels.")]
    reason = next((_REASONS[name] for name in ancestors if name in _REASONS), None)
    if reason is None and library in ("statsmodels", "linearmodels") and not is_supported(model_class):
        reason = "it cannot be refitted to some rows and then predict others. Write it as an EstimatingEquation"
    if reason is not None:
        raise InputError(f"{label!r} is a {model_class.__name__} of {library}, which cannot be averaged: {reason}.")


def is_supported(model_class: type) -> bool:
    return model_class.__module__.startswith("statsmodels.") and model_class.__name__ in SUPPORTED


def every_column(x: Array) -> Candidate:
    return Candidate((), tuple(range(x.shape[1])))


def has_converged(results: Results) -> bool:
    return bool(getattr(results, "mle_retvals", {}).get("converged", getattr(results, "converged", True)))


@dataclass
class ModelEquation:
    model_class: type
    endog: Array
    exog: Array
    keywords: dict[str, Any]
    fit_kwargs: dict[str, Any]
    exog_names: list[str]
    param_names: list[str]
    endog_name: str
    formula: str | None
    index: pd.Index | None = field(default=None, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name in self.__dataclass_fields__}

    def is_a(self, *classes: str) -> bool:
        """Whether its class is, or derives from, one of statsmodels' with these names."""
        return any(cls.__name__ in classes for cls in self.model_class.__mro__)

    @property
    def is_glm(self) -> bool:
        return self.is_a("GLM") and not self.is_a("GEE")

    @property
    def has_free_scale(self) -> bool:
        """Whether its likelihood has a scale that neither its parameters nor statsmodels' AIC count."""
        return distribution_of(self.whole.family) not in DISCRETE if self.is_glm else self.is_a("RegressionModel")

    def by_row(self, value: Any) -> bool:
        return isinstance(value, np.ndarray) and value.ndim > 0 and len(value) == len(self.endog)

    def build(self, rows: Array | None = None, *, labelled: bool = False) -> Model:
        rows = np.arange(len(self.endog)) if rows is None else rows
        keywords = {
            name: value[rows] if self.by_row(value) else copy.deepcopy(value)
            for name, value in self.keywords.items()
            if name not in (TRIALS, ZERO_PART)
        }
        if HELD_DEPENDENCE in keywords:
            keywords["cov_struct"].dep_params = keywords.pop(HELD_DEPENDENCE)
        if "groups" in keywords and (copies := pd.Series(rows).groupby(rows).cumcount().to_numpy()).any():
            # A subject that the bootstrap drew twice is two subjects.
            keywords["groups"] = pd.factorize(keywords["groups"])[0] + copies * len(rows)
        endog, exog = self.endog[rows], self.exog[rows]
        if labelled and self.exog_names:
            endog, exog = (
                pd.Series(endog, self.index, name=self.endog_name),
                pd.DataFrame(exog, self.index, self.exog_names),
            )
        with quiet(), muted_while_quiet():  # TLinearModel prints
            return self.model_class(endog, exog, **keywords)

    def keeping(self, by_parameter: Sequence[Any], kept: list[int]) -> list[Any]:
        """Those of the values, one for each parameter, that remain when only the ``kept`` columns do."""
        places = self.exog_places
        return [*by_parameter[: places.start], *(by_parameter[places][k] for k in kept), *by_parameter[places.stop :]]

    def with_columns(self, kept: list[int]) -> "ModelEquation":
        names = [self.exog_names[k] for k in kept] if self.exog_names else []
        return replace(
            self, exog=self.exog[:, kept], exog_names=names, param_names=self.keeping(self.param_names, kept)
        )

    def results(self, model: Model, start: Array | None = None, **more: Any) -> Results:
        accepted = inspect.signature(model.fit).parameters
        arguments: dict[str, Any] = {name: value for name, value in _MORE_ITERATIONS.items() if name in accepted}
        # A mixed model's params are not what its fit starts from.
        if start is not None and "start_params" in accepted and not self.is_a("MixedLM"):
            arguments["start_params"] = start.copy()
        with quiet():
            return model.fit(**{**arguments, **more, **self.fit_kwargs})

    def fit_results(self, rows: Array, start: Array | None = None, may_search: bool = True) -> Results:
        try:
            # Near a variance of 0 a mixed model's optimiser stalls, and its own retries may report that as a maximum.
            first_only = {"method": "bfgs"} if self.is_a("MixedLM") else {}
            results = self.results(self.build(rows), start, **first_only)
            has_stalled = (hasattr(results, "mle_retvals") or first_only) and not has_converged(results)
            if has_stalled and may_search and "method" not in self.fit_kwargs:
                # The default optimiser's first steps can leave the range of a dispersion.
                searched = self.results(self.build(rows), None, method="nm", maxiter=_MOST_SEARCH_STEPS)
                results = searched if has_converged(searched) else results
        except Exception as error:
            raise FitFailed(f"statsmodels cannot fit it ({type(error).__name__}: {error})") from error
        if results is None or not np.isfinite(np.asarray(results.params)).all():
            raise FitFailed(DIVERGED)
        return results

    @cached_property
    def whole(self) -> Model:
        model = self.build()
        if hasattr(model, "_transparams"):
            model._transparams = False  # else NegativeBinomial reads its last parameter as log alpha
        return model

    @cached_property
    def row_weights(self) -> Array:
        """How much each row counts in the fit, with its trials and frequency."""
        total = np.ones(len(self.endog))
        for name, power in (("weights", 1), ("var_weights", 1), ("freq_weights", 1), ("sigma", -1)):
            if self.by_row(values := self.keywords.get(name, 1.0)) and np.ndim(values) == 1:
                total = total * np.asarray(values, dtype=float) ** power
        return total

    @property
    def frequencies(self) -> Array:
        """How many cases each row stands for."""
        given = self.keywords.get("freq_weights")
        return np.ones(len(self.endog)) if given is None else np.asarray(given, dtype=float)

    def with_frequencies(self, frequencies: Array) -> "ModelEquation":
        return replace(self, keywords={**self.keywords, "freq_weights": frequencies})

    @property
    def exog_places(self) -> slice:
        """The places of the columns' coefficients among the parameters."""
        first = self.exog_names[0] if self.exog_names else None
        before = sum(name.startswith("inflate_") for name in self.param_names)
        start = self.param_names.index(first) if first in self.param_names else before
        return slice(start, start + self.exog.shape[1])

    @property
    def quantile(self) -> float | None:
        return self.fit_kwargs.get("q", 0.5) if self.model_class.__name__ == "QuantReg" else None

    @property
    def family_and_link(self) -> tuple[str, str]:
        """The names of statsmodels' GLM family and link for this model. A discrete model gets those that match it."""
        if (family := getattr(self.whole, "family", None)) is not None and "family" in self.keywords:
            return type(family).__name__, type(family.link).__name__
        if self.is_a("BinaryModel", "BetaModel"):
            link = getattr(self.whole, "link", None)
            return "Binomial", type(link).__name__
        return ("Poisson", "Log") if self.is_a("CountModel") else ("Gaussian", "Identity")

    @property
    def variance_places(self) -> list[int]:
        """The places of parameters that cannot be negative: mixed models' variances and a negative binomial's alpha."""
        others = [k for k in range(len(self.param_names)) if k >= self.exog_places.stop]
        if self.is_a("MixedLM"):
            return [k for k in others if " Var" in self.param_names[k]]
        return others if "NegativeBinomial" in self.model_class.__name__ else []

    @property
    def is_binary(self) -> bool:
        return self.is_a("BinaryModel") or (self.is_a("GLM") and distribution_of(self.whole.family) == "Binomial")

    @cached_property
    def separable(self) -> Family | None:
        """A family that separates on the same rows, if this is one of statsmodels' own models of events or counts."""
        if not is_supported(self.model_class) or self.model_class.__name__.startswith("Truncated"):
            return None
        if self.is_a("BinaryModel"):
            from statsmodels.genmod.families import Binomial

            return read_family(Binomial(self.whole.link))
        if self.is_binary:
            return family if (family := read_family(self.whole.family)).rows.can_separate else None
        family_name, link = self.family_and_link
        return (
            read_family("poisson")
            if link == "Log" and family_name in ("Poisson", "NegativeBinomial", "Tweedie")
            else None
        )

    @property
    def is_least_squares(self) -> bool:
        return self.model_class.__name__ in ("OLS", "WLS", "GLS")

    @property
    def has_scores(self) -> bool:
        """GEE inherits the scores of a GLM, which are not its equation."""
        return self.is_least_squares or (hasattr(self.model_class, "score_obs") and "groups" not in self.keywords)

    def scores(self, params: Array) -> Array:
        if self.is_least_squares:
            return self.exog * (self.row_weights * (self.endog - self.exog @ params))[:, None]
        if "family" in self.keywords:
            return self.whole.score_obs(params, scale=1.0)
        return self.whole.score_obs(params)

    @cached_property
    def prediction_keywords(self) -> dict[str, Array]:
        """The per-row arguments, such as an offset, that predictions need."""
        accepted = inspect.signature(self.whole.predict).parameters
        return {name: value for name, value in self.keywords.items() if name in accepted and self.by_row(value)}

    def predict(self, params: Array, rows: Array) -> Array:
        return self.predict_from(
            params, self.exog[rows], {name: value[rows] for name, value in self.prediction_keywords.items()}
        )

    def predict_from(self, params: Array, exog: Array, keywords: dict[str, Array]) -> Array:
        return np.asarray(self.whole.predict(params, exog=exog, **keywords), dtype=float)

    @property
    def meaning(self) -> tuple[str | float | None, ...]:
        """Two models' coefficients of the same name can be averaged only if this is the same."""
        family = self.keywords.get("family")
        parts = [type(part).__name__ for part in (family, getattr(family, "link", None), self.keywords.get("link"))]
        kind = "least squares" if self.is_least_squares else self.model_class.__name__
        return (
            kind,
            *parts,
            getattr(getattr(family, "link", None), "power", None),
            *(repr(self.keywords.get(name)) for name in ("inflation", "p", "loglike_method")),
        )


def _balancing(columns: Array) -> Array:
    """T for which ``columns @ T`` is orthogonal with mean squares 1. A constant column stays one."""
    order = np.argsort(np.ptp(columns, axis=0) > 0, kind="stable")
    r = np.linalg.qr(columns[:, order], mode="r") / np.sqrt(len(columns))
    change = np.empty_like(r)
    change[np.ix_(order, order)] = np.linalg.inv(r * np.sign(np.diag(r))[:, None])
    return change


def _can_balance(equation: ModelEquation) -> bool:
    """A start of the user's may pick one of several maxima, and a class of theirs may give each column its own part."""
    is_likelihood = equation.model_class.__module__.startswith(("statsmodels.discrete", "statsmodels.othermod"))
    return is_likelihood and "start_params" not in equation.fit_kwargs


def balanced_fit(equation: ModelEquation, rows: Array, first: Results | None) -> tuple[Array, bool, Results] | None:
    """The estimate, whether it converged, and results at it; or None if there is none better than the ``first``."""
    if not _can_balance(equation):
        return None
    change, keywords, places = np.eye(len(equation.param_names)), dict(equation.keywords), equation.exog_places
    try:
        change[places, places] = _balancing(equation.exog[rows])
        if (inflation := np.asarray(keywords.get("exog_infl"))).ndim == 2:
            change[: places.start, : places.start] = _balancing(inflation[rows])
            keywords["exog_infl"] = inflation @ change[: places.start, : places.start]
        second = replace(equation, exog=equation.exog @ change[places, places], keywords=keywords).fit_results(rows)
        with quiet():
            to_beat = -np.inf if first is None else first.llf + (1e-6 if has_converged(first) else -1e-6)
            if not np.isfinite(second.llf) or second.llf < to_beat:
                return None
        params = change @ np.asarray(second.params)
        at_estimate = replace(equation, fit_kwargs={}).results(equation.build(rows), params, method="bfgs", maxiter=0)
        return params, has_converged(second), at_estimate
    except (FitFailed, np.linalg.LinAlgError):
        return None


def fitted(equation: ModelEquation, rows: Array, start: Array | None) -> tuple[Array, bool, Results]:
    """statsmodels' own fit, or the second attempt if it has none."""
    try:
        results = equation.fit_results(rows, start, may_search=not _can_balance(equation))
    except FitFailed:
        if (second := balanced_fit(equation, rows, None)) is None:
            raise
        return second
    return np.asarray(results.params, dtype=float), has_converged(results), results
