"""``FittedEffect``: the averages behind one effect, and the last step that all its estimators share.

Each estimator solves one linear equation, sum_i (a_i - effect b_i) = 0, in terms a and b made of leave-out predictions.
That is double machine learning (Chernozhukov and others, 2018), with the leave-out as its cross-fitting.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np

from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.deletion.covariance import combined, with_cells
from macv_sm._core.estimator import Estimator
from macv_sm._core.rows import Rows
from macv_sm._core.scales import Scale
from macv_sm._core.strata import Strata
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.encompassing import cluster_ways
from macv_sm._inference.pooling import pooled
from macv_sm._inference.wald import Inference
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._support import Array

# A residual sum of squares below this share of the total is rounding error, also in single precision.
EXACT_FIT = 1e-12


class Estimate(NamedTuple):
    """The ``error`` is NaN where there is none."""

    value: float
    error: float
    df: float = np.inf

    def inference(self, tested: "Estimate | None" = None) -> Inference:
        """Its own t test or, as for an average's coefficients, that of the ``tested`` estimate of a full model."""
        full = tested or self
        error = np.hypot(full.error, self.value - full.value)
        arrays = np.array([self.value, error, full.value, full.error, full.df, 0.0, 0.0])[:, None]
        return Inference(*arrays, scale=Scale(), is_of_full=tested is not None)


NO_ESTIMATE = Estimate(np.nan, np.nan, np.nan)
_TITLES = {"coefficient": "coefficient", "ate": "ATE", "att": "ATT", "instrumented": "IV coefficient"}


@dataclass(frozen=True, eq=False)
class FittedEffect(ABC):
    """The effect of ``treatment`` on ``response``. The ``treatment_model`` has all the rows.

    ``by_row`` has the responses, and then any other values that no average holds, in the caller's order.
    ``event`` is the level of the response that is coded 1, if it has levels.
    """

    estimand: str
    treatment: str
    response: str
    event: str | None
    by_row: Array
    treatment_model: FittedAverage
    outcome_models: tuple[FittedAverage, ...]

    @property
    def records(self) -> list[FittedAverage]:
        return [self.treatment_model, *self.outcome_models]

    @property
    def title(self) -> str:
        return _TITLES[self.estimand]

    @property
    def candidates_in_words(self) -> str:
        """The number of candidates in each equation, or one number if they agree."""
        counts = [f"{len(record.weights):,}" for record in self.equations.values()]
        return counts[0] if len(set(counts)) == 1 else "/".join(counts)

    def with_each_record(self, change: Callable[[FittedAverage], FittedAverage]) -> Self:
        first, *others = map(change, self.records)
        return replace(self, treatment_model=first, outcome_models=tuple(others)).checked()

    @property
    def study(self) -> FormulaStudy:
        """The treatment model's."""
        return cast(FormulaStudy, self.treatment_model.study)

    @property
    def rows(self) -> Rows:
        """The treatment model's rows, whose response is the treatment. All other arrays are in their order."""
        return self.study.estimator.rows

    @property
    def y(self) -> Array:
        return self.by_row[0, self.study.order]

    @property
    def ways(self) -> list[Array]:
        """Each row's cluster, in one way or two."""
        return cluster_ways(self.treatment_model) or [self.rows.unit]

    @property
    def strata(self) -> Strata | None:
        return self.treatment_model.errors.strata

    @property
    @abstractmethod
    def equations(self) -> dict[str, FittedAverage]:
        """The averages, by what each one predicts."""

    @abstractmethod
    def checked(self) -> Self:
        """Return itself, or refuse if the data cannot identify the effect."""

    @property
    @abstractmethod
    def terms(self) -> tuple[Array, Array]:
        """Each row's a and b. They are NaN where it has no leave-out prediction."""

    @cached_property
    def last_step(self) -> Estimate:
        return self.solved(*self.terms)

    @property
    def inference(self) -> Inference:
        return self.last_step.inference()

    @property
    @abstractmethod
    def comparisons(self) -> dict[str, Estimate]:
        """Familiar estimates of the same effect, by their names."""

    def pooled_with(self, others: Sequence[Self]) -> Inference:
        """Combine it with the effects in ``others``, which come from further imputations."""
        return pooled([effect.inference for effect in (self, *others)])

    def solved(self, a: Array, b: Array) -> Estimate:
        """Return the root of the weighted equation, with its delete-a-cluster jackknife at fixed a and b."""
        used = np.isfinite(a + b)
        a, b = ((values * self.rows.weights_or_ones)[used] for values in (a, b))
        variances, counts = [], []
        with np.errstate(all="ignore"):
            value = a.sum() / b.sum()
            if (strata := self.strata) is not None:
                parts = [np.bincount(self.ways[0][used], one, len(strata.of_cluster)) for one in (a - value * b, b)]
                of_equation, of_slope = strata.changes(np.column_stack(parts)).T
                error = np.sqrt(strata.covariance((of_equation / (b.sum() + of_slope))[:, None]).item())
                return Estimate(float(value), error if np.isfinite(error) else np.nan, strata.df)
            for way in with_cells(self.ways):
                clusters = np.unique(way[used], return_inverse=True)[1]
                steps = np.bincount(clusters, a - value * b) / (b.sum() - np.bincount(clusters, b))
                variances.append(np.array([[steps @ steps * (len(steps) - 1) / len(steps)]]))
                counts.append(len(steps))
            error = float(np.sqrt(combined(variances).item()))
        return Estimate(float(value), error if np.isfinite(error) else np.nan, min(counts) - 1)


def with_all_columns(estimator: Estimator) -> Candidate:
    """Return the model that spans the whole design, without any collinear columns."""
    whole = Candidate((), tuple(range(estimator.rows.x.shape[1])))
    return estimator.identified(whole)[0] if whole.columns else whole
