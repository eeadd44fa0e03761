"""A statsmodels model as an estimating equation. The user's own object is read once and never fitted."""

import copy
import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np
import pandas as pd

from macv_sm._core.fits import DIVERGED, FitFailed
from macv_sm._glm.structures import unfitted
from macv_sm._support import Array, quiet
from macv_sm.exceptions import InputError

if TYPE_CHECKING:
    from statsmodels.base.model import Model, Results

_NOT_FOR_REBUILDING = ("missing", "missing_idx", "formula", "design_info", "model_spec")
_MORE_ITERATIONS = {"maxiter": 500, "disp": 0}


class ModelDescription(TypedDict):
    """The fields of a ``ModelEquation``. Saved files hold these keys."""

    model_class: "type[Model]"
    endog: Array
    exog: Array
    keywords: dict[str, Any]
    fit_kwargs: dict[str, Any]
    exog_names: list[str]
    param_names: list[str]
    endog_name: str
    formula: str | None


def describe_model(model: "Model", label: str, fit_kwargs: Mapping[str, Any]) -> ModelDescription:
    """Copies of all that is needed to build the model again, on any of its rows."""
    if hasattr(model, "smoother"):
        raise InputError(f"{label!r} is a GLMGam. Use glm_average with ps(x, df=...) terms for penalised splines.")
    if (
        getattr(model, "exog", None) is None
        or np.ndim(model.endog) != 1
        or type(model).__module__.startswith("statsmodels.tsa")
    ):
        raise InputError(f"{label!r} must be a regression of one response on `exog`, whose rows can be left out.")
    keywords = {name: value for name, value in model._get_init_kwds().items() if name not in _NOT_FOR_REBUILDING}
    if getattr(keywords.pop("exog_vc", None), "names", None):
        raise InputError(f"{label!r} has variance components, whose rows cannot be left out. Use random effects only.")
    if np.ndim(getattr(model, "n_trials", 1)) and (model.n_trials != 1).any():
        keywords["var_weights"] = model.var_weights * model.n_trials
    for name, value in keywords.items():
        if name == "cov_struct":
            keywords[name] = unfitted(value)
        else:
            keywords[name] = np.array(value) if isinstance(value, pd.Series | pd.DataFrame) else copy.deepcopy(value)
    if hasattr(keywords.get("family"), "n"):
        keywords["family"].n = 1
    if type(model).__name__ in ("OLS", "GLSAR"):
        keywords.pop("weights", None)
    width = model.exog.shape[1]
    # Some models add their other parameters' names to exog_names, at either end.
    names = [str(name) for name in getattr(model.data.orig_exog, "columns", [])]
    param_names = [str(name) for name in getattr(model.data, "param_names", None) or model.exog_names]
    return {
        "model_class": type(model),
        "endog": np.array(model.endog, dtype=float),
        "exog": np.array(model.exog, dtype=float),
        "keywords": keywords,
        "fit_kwargs": dict(fit_kwargs),
        "exog_names": names if len(names) == width else [],
        "param_names": param_names,
        "endog_name": str(model.endog_names),
        "formula": formula if isinstance(formula := getattr(model, "formula", None), str) else None,
    }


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

    def by_row(self, value: Any) -> bool:
        return isinstance(value, np.ndarray) and value.ndim > 0 and len(value) == len(self.endog)

    def build(self, rows: Array | None = None, *, labelled: bool = False) -> "Model":
        rows = np.arange(len(self.endog)) if rows is None else rows
        keywords = {
            name: value[rows] if self.by_row(value) else copy.deepcopy(value) for name, value in self.keywords.items()
        }
        if np.ndim(keywords.get("sigma", 1)) == 2:
            keywords["sigma"] = keywords["sigma"][:, rows]
        endog, exog = self.endog[rows], self.exog[rows]
        if labelled and self.exog_names:
            endog, exog = (
                pd.Series(endog, self.index, name=self.endog_name),
                pd.DataFrame(exog, self.index, self.exog_names),
            )
        with quiet():
            return self.model_class(endog, exog, **keywords)

    def results(self, model: "Model", start: Array | None = None, **more: Any) -> "Results":
        accepted = inspect.signature(model.fit).parameters
        arguments: dict[str, int | Array] = {
            name: value for name, value in _MORE_ITERATIONS.items() if name in accepted
        }
        # A mixed model's params are not what its fit starts from.
        if start is not None and "start_params" in accepted and not hasattr(model, "k_re"):
            arguments["start_params"] = start.copy()
        with quiet():
            return model.fit(**{**arguments, **more, **self.fit_kwargs})

    def fit_results(self, rows: Array, start: Array | None = None) -> "Results":
        try:
            results = self.results(self.build(rows), start)
        except Exception as error:
            raise FitFailed(f"statsmodels cannot fit it ({type(error).__name__}: {error})") from error
        if results is None or not np.isfinite(np.asarray(results.params)).all():
            raise FitFailed(DIVERGED)
        return results

    @cached_property
    def whole(self) -> "Model":
        model = self.build()
        if hasattr(model, "_transparams"):
            model._transparams = False  # else NegativeBinomial reads its last parameter as log alpha
        return model

    @property
    def is_least_squares(self) -> bool:
        return self.model_class.__name__ in ("OLS", "WLS")

    @property
    def has_scores(self) -> bool:
        """GEE inherits the scores of a GLM, which are not its equation."""
        return self.is_least_squares or (hasattr(self.model_class, "score_obs") and "groups" not in self.keywords)

    def scores(self, params: Array) -> Array:
        if self.is_least_squares:
            return self.exog * (self.keywords.get("weights", 1.0) * (self.endog - self.exog @ params))[:, None]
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
