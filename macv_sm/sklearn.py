"""Model averaging as scikit-learn estimators. They need scikit-learn 1.6 or later."""

from __future__ import annotations

from typing import Any, Literal, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import check_is_fitted, validate_data

from macv_sm._inputs.hints import needs_quoting
from macv_sm._inputs.options import Candidates, CovType, CrossValidation, Keep
from macv_sm._models.gee.api import gee_average
from macv_sm._models.glm.api import glm_average
from macv_sm._models.linear.api import ols_average
from macv_sm._models.quantile.api import quantreg_average
from macv_sm._support import Array
from macv_sm._types import Clusters, FamilyOption, LossOption, Structures
from macv_sm.exceptions import InputError

__all__ = ["ModelAverageClassifier", "ModelAverageRegressor"]

_MOST_FOR_ALL_SUBSETS = 10


class _Averager(BaseEstimator):
    candidates: Candidates | Literal["auto"]
    keep: Keep
    max_terms: int | None
    cov_struct: Structures
    cv: CrossValidation | BaseCrossValidator | None
    loss: LossOption
    n_jobs: int | None
    cov_type: CovType

    def _frame(self, features: Array) -> pd.DataFrame:
        names = getattr(self, "feature_names_in_", [f"x{k}" for k in range(features.shape[1])])
        return pd.DataFrame(features, columns=list(names))

    def _fit(
        self,
        features: Array,
        y: Array,
        groups: ArrayLike | None,
        cluster: Clusters | None,
        family: FamilyOption,
        q: float | None,
    ) -> Self:
        frame, response = self._frame(features), "y"
        terms = [f"Q({name!r})" if needs_quoting(name) else name for name in frame.columns]
        while response in frame:
            response += "_"
        formula, frame[response] = f"{response} ~ {' + '.join(terms)}", y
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
            "n_jobs": self.n_jobs,
            "cov_type": self.cov_type,
            # By position, as scikit-learn takes them.
            "cluster": cluster.to_numpy() if isinstance(cluster, pd.Series | pd.DataFrame) else cluster,
        }
        shared |= {"groups": None if groups is None else np.asarray(groups), "data": frame}
        if self.cv is not None:
            splitter = cast(BaseCrossValidator, self.cv)
            shared["cv"] = splitter.split(features, y, groups) if hasattr(self.cv, "get_n_splits") else self.cv
        gaussian = isinstance(family, str) and family == "gaussian"
        if q is not None and not (gaussian and self.cov_struct is None):
            raise InputError("`q` asks for quantile regression, which takes no `family` or `cov_struct`.")
        if q is not None:
            self.result_ = quantreg_average(formula, q=q, **shared)
        elif self.cov_struct is not None:
            self.result_ = gee_average(formula, family=family, cov_struct=self.cov_struct, **shared)
        else:
            self.result_ = ols_average(formula, **shared) if gaussian else glm_average(formula, family=family, **shared)
        self.weights_ = self.result_.weights
        return self

    def _mean(self, features: ArrayLike) -> Array:
        check_is_fitted(self, "result_")
        checked = validate_data(self, features, reset=False, dtype=np.float64)
        return self.result_.predict(self._frame(checked)).to_numpy(copy=True)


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
    keep, max_terms, cv, loss, n_jobs, cov_type
        As in :func:`macv_sm.gee_average`. Unnamed features are ``x0``, ``x1``, ...; ``cv`` may be a splitter.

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
    ) -> None:
        self.family, self.q, self.cov_struct, self.candidates, self.keep = (
            family,
            q,
            cov_struct,
            candidates,
            keep,
        )
        self.max_terms, self.cv, self.loss, self.n_jobs = max_terms, cv, loss, n_jobs
        self.cov_type = cov_type

    def fit(
        self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None, *, cluster: Clusters | None = None
    ) -> Self:
        """Fit the average, leaving out whole ``groups`` if they are given. ``cluster`` is for its standard errors."""
        features, target = validate_data(self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=3)
        return self._fit(features, target, groups, cluster, self.family, self.q)

    def predict(self, X: ArrayLike) -> Array:
        """The averaged prediction."""
        return self._mean(X)


class ModelAverageClassifier(ClassifierMixin, _Averager):
    """An average of logistic regressions on subsets of the features, for two classes.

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
    ) -> None:
        self.cov_struct, self.candidates, self.keep = cov_struct, candidates, keep
        self.max_terms, self.cv, self.loss, self.n_jobs = max_terms, cv, loss, n_jobs
        self.cov_type = cov_type

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(
        self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None, *, cluster: Clusters | None = None
    ) -> Self:
        """Fit the average, leaving out whole ``groups`` if they are given. ``cluster`` is for its standard errors."""
        features, y = validate_data(self, X, y, dtype=np.float64, ensure_min_samples=3)
        check_classification_targets(y)
        if (kind := type_of_target(y, input_name="y")) != "binary":
            raise InputError(
                f"Only binary classification is supported. The type of the target is {kind}. Use OneVsRestClassifier."
            )
        self.classes_, events = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise InputError("The target has only one class, so there is nothing to predict.")
        return self._fit(features, events, groups, cluster, "binomial", None)

    def predict_proba(self, X: ArrayLike) -> Array:
        """The averaged probability of each class."""
        event = self._mean(X)
        return np.column_stack([1 - event, event])

    def predict(self, X: ArrayLike) -> Array:
        """The more probable class."""
        likelier = np.argmax(self.predict_proba(X), axis=1)
        return self.classes_[likelier]
