"""Model averaging as scikit-learn estimators. They need scikit-learn 1.6 or later."""

from __future__ import annotations

from typing import Any, Literal, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from macv_sm._inputs.absorbed import absorbed_columns, read_absorb
from macv_sm._inputs.hints import needs_quoting_in_formula
from macv_sm._inputs.options import Candidates, CovType, CrossValidation, Keep
from macv_sm._models.gee.api import gee_average
from macv_sm._models.glm.api import glm_average
from macv_sm._models.linear.api import ols_average
from macv_sm._models.multinomial.api import multinomial_average
from macv_sm._models.quantile.api import quantreg_average
from macv_sm._results.model_average import ModelAverage
from macv_sm._support import Array
from macv_sm._types import Absorb, Clusters, FamilyOption, LossOption, Structures
from macv_sm.exceptions import InputError

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
    from sklearn.model_selection import BaseCrossValidator
    from sklearn.utils import Tags
    from sklearn.utils.multiclass import check_classification_targets, type_of_target
    from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data
except ImportError as error:
    message = "These estimators need scikit-learn 1.6 or later: install macv-sm with the 'sklearn' extra."
    raise ModuleNotFoundError(message, name="sklearn") from error

__all__ = ["ModelAverageClassifier", "ModelAverageRegressor"]

_MOST_FOR_ALL_SUBSETS = 10
_MULTINOMIAL = "multinomial"


class _Averager(BaseEstimator):
    candidates: Candidates | Literal["auto"]
    keep: Keep
    max_terms: int | None
    cov_struct: Structures
    cv: CrossValidation | BaseCrossValidator | None
    loss: LossOption
    n_jobs: int | None
    cov_type: CovType
    absorb: Absorb
    rule: str
    result_: ModelAverage

    def _frame(self, features: ArrayLike, reset: bool) -> pd.DataFrame:
        """The absorbed features keep their labels, and the others become numbers."""
        absorbed = {part.strip() for name in read_absorb(self.absorb) for part in (name, *name.split(":"))}
        least = 3 if reset else 1
        checked = validate_data(
            self, features, reset=reset, dtype=None if absorbed else np.float64, ensure_min_samples=least
        )
        names = getattr(self, "feature_names_in_", [f"x{k}" for k in range(checked.shape[1])])
        frame = pd.DataFrame(checked, columns=list(names)).infer_objects()
        return frame.astype({name: np.float64 for name in names if name not in absorbed})

    def _fit(
        self, frame: pd.DataFrame, y: Array, per_row: dict[str, Any], family: FamilyOption, q: float | None
    ) -> Self:
        features, response, absorb = frame.copy(), "y", read_absorb(self.absorb)
        absorbed = absorbed_columns(absorb, frame).values()
        terms = [
            f"Q({name!r})" if needs_quoting_in_formula(name) else name for name in frame.columns if name not in absorbed
        ]
        while response in frame:
            response += "_"
        formula, frame[response] = f"{response} ~ {' + '.join(terms) or 1}", y
        candidates = self.candidates
        if isinstance(candidates, str) and candidates == "auto":
            candidates = (
                "all" if len(terms) <= _MOST_FOR_ALL_SUBSETS else "search" if 5 * len(terms) < len(y) else "screen"
            )
        shared: dict[str, Any] = {
            "candidates": candidates,
            "keep": self.keep,
            "max_terms": self.max_terms,
            "loss": self.loss,
            "rule": self.rule,
            "n_jobs": self.n_jobs,
            "cov_type": self.cov_type,
            "data": frame,
        }
        for name, values in per_row.items():  # by position, as scikit-learn takes them
            shared[name] = values.reset_index(drop=True) if isinstance(values, pd.Series | pd.DataFrame) else values
        if self.cv is not None:
            splitter = cast(BaseCrossValidator, self.cv)
            shared["cv"] = (
                splitter.split(features, y, per_row["groups"]) if hasattr(self.cv, "get_n_splits") else self.cv
            )
        gaussian = isinstance(family, str) and family == "gaussian"
        if q is not None and not (gaussian and self.cov_struct is None):
            raise InputError("`q` asks for quantile regression, which takes no `family` or `cov_struct`.")
        if absorb and (q is not None or self.cov_struct is not None):
            raise InputError("`absorb` is for least squares and GLMs, so it takes no `q` or `cov_struct`.")
        if q is not None:
            self.result_ = quantreg_average(formula, q=q, **shared)
        elif is_classifier(self) and family == _MULTINOMIAL:
            frame[response] = pd.Categorical.from_codes(y, self.classes_)
            self.result_ = multinomial_average(formula, **shared)
        elif self.cov_struct is not None:
            self.result_ = gee_average(formula, family=family, cov_struct=self.cov_struct, **shared)
        else:
            shared["absorb"] = absorb
            self.result_ = ols_average(formula, **shared) if gaussian else glm_average(formula, family=family, **shared)
        self.weights_ = self.result_.weights
        return self

    def _mean(self, features: ArrayLike) -> Array:
        check_is_fitted(self, "result_")
        return self.result_.predict(self._frame(features, reset=False)).to_numpy(copy=True)


class ModelAverageRegressor(RegressorMixin, _Averager):
    """An average of regressions on subsets of the features.

    Parameters
    ----------
    family : str or statsmodels family
    q : float, optional
        Fit this quantile and not the mean.
    cov_struct : optional
        Working correlations, which make the candidates GEEs; ``fit`` then needs ``groups``.
    candidates : str or list of str
        'auto' is all subsets up to 10 features, and beyond that 'search', or 'screen' with few rows.
    keep, max_terms, cv, loss, rule, n_jobs, cov_type
        As in :func:`macv_sm.gee_average`. Unnamed features are ``x0``, ``x1``, ...; ``cv`` may be a splitter.
    absorb : str or list of str, optional
        Features whose levels get fixed effects, as in :func:`macv_sm.ols_average`. They are not terms.

    Attributes
    ----------
    result_ : ModelAverage
    weights_ : Series
    """

    def __init__(
        self,
        *,
        family: FamilyOption = "gaussian",
        q: float | None = None,
        cov_struct: Structures = None,
        candidates: Candidates | Literal["auto"] = "auto",
        keep: Keep = None,
        max_terms: int | None = None,
        cv: CrossValidation | BaseCrossValidator | None = None,
        loss: LossOption = None,
        n_jobs: int | None = None,
        cov_type: CovType = "encompassing",
        absorb: Absorb = None,
        rule: str = "optimal",
    ) -> None:
        self.family, self.q, self.cov_struct, self.candidates, self.keep = (
            family,
            q,
            cov_struct,
            candidates,
            keep,
        )
        self.max_terms, self.cv, self.loss, self.n_jobs = max_terms, cv, loss, n_jobs
        self.cov_type, self.absorb, self.rule = cov_type, absorb, rule

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        *,
        cluster: Clusters | None = None,
        time: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> Self:
        """Fit the average, leaving out whole ``groups`` if given. The keywords have a value for each row."""
        target, frame = validate_data(self, y=y, y_numeric=True), self._frame(X, reset=True)
        check_consistent_length(frame, target)
        per_row = {"groups": groups, "cluster": cluster, "time": time, "weights": weights}
        return self._fit(frame, target, per_row, self.family, self.q)

    def predict(self, X: ArrayLike) -> Array:
        """The averaged prediction."""
        return self._mean(X)


class ModelAverageClassifier(ClassifierMixin, _Averager):
    """An average of logistic regressions on subsets of the features; with more than two classes, of multinomial ones.

    The parameters and attributes are those of :class:`ModelAverageRegressor`. A candidate that separates
    the classes has no estimate and is excluded, so this is no tool for separable data.
    """

    def __init__(
        self,
        *,
        cov_struct: Structures = None,
        candidates: Candidates | Literal["auto"] = "auto",
        keep: Keep = None,
        max_terms: int | None = None,
        cv: CrossValidation | BaseCrossValidator | None = None,
        loss: LossOption = None,
        n_jobs: int | None = None,
        cov_type: CovType = "encompassing",
        absorb: Absorb = None,
        rule: str = "optimal",
    ) -> None:
        self.cov_struct, self.candidates, self.keep = cov_struct, candidates, keep
        self.max_terms, self.cv, self.loss, self.n_jobs = max_terms, cv, loss, n_jobs
        self.cov_type, self.absorb, self.rule = cov_type, absorb, rule

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.cov_struct is None and not self.absorb
        return tags

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        *,
        cluster: Clusters | None = None,
        time: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> Self:
        """Fit the average, leaving out whole ``groups`` if given. The keywords have a value for each row."""
        y, frame = validate_data(self, y=y), self._frame(X, reset=True)
        check_consistent_length(frame, y)
        check_classification_targets(y)
        if (
            kind := type_of_target(y, input_name="y")
        ) != "binary" and not self.__sklearn_tags__().classifier_tags.multi_class:
            raise InputError(
                f"Only binary classification is supported with `cov_struct` or `absorb`. The type of the target is "
                f"{kind}. Use OneVsRestClassifier."
            )
        self.classes_, events = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise InputError("The target has only one class, so there is nothing to predict.")
        per_row = {"groups": groups, "cluster": cluster, "time": time, "weights": weights}
        return self._fit(frame, events, per_row, "binomial" if len(self.classes_) == 2 else _MULTINOMIAL, None)

    def predict_proba(self, X: ArrayLike) -> Array:
        """The averaged probability of each class."""
        found = self._mean(X)
        return found if found.ndim == 2 else np.column_stack([1 - found, found])

    def predict(self, X: ArrayLike) -> Array:
        """The more probable class."""
        likelier = np.argmax(self.predict_proba(X), axis=1)
        return self.classes_[likelier]
