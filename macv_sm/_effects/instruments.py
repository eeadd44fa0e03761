"""The effect of an endogenous variable d, with an averaged first stage.

The instrument z is the leave-out prediction of d from the controls and the instruments, less that from the controls
alone. With u and v the leave-out residuals of y and d on the controls, the effect is z'u / z'v. For one candidate this
is close to Kolesar's (2013) unbiased jackknife estimator.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from macv_sm._core.bases import added_span
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.fits import FitFailed
from macv_sm._core.levels import cells_of, is_nested
from macv_sm._core.memory import spare_after
from macv_sm._core.rows import Rows
from macv_sm._effects.anderson_rubin import AndersonRubin, Partialled, anderson_rubin, pooled_test
from macv_sm._effects.effect import EXACT_FIT, NO_ESTIMATE, Estimate, FittedEffect
from macv_sm._engine.absorbed.estimator import Absorbing
from macv_sm._engine.absorbed.projection import LevelLayout, Projection
from macv_sm._fitted.predictions import leave_out_average
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.pooling import pooled
from macv_sm._inference.wald import Inference
from macv_sm._process import one_blas_thread
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._support import Array
from macv_sm.exceptions import InputError


@dataclass(frozen=True, kw_only=True)
class WeakInstrumentInference(Inference):
    """An effect is rejected only if both the Anderson-Rubin ``test`` and the estimate's own t test reject it.

    The first also rejects when the instruments disagree with each other. Alone, it would then give a short or an empty
    interval and a small p-value, which would pass for precision. One instrument cannot disagree, and needs no t test.
    """

    test: AndersonRubin

    def p_values(self, null: Array | float = 0.0) -> Array:
        from scipy.special import stdtr

        by_t = 2 * stdtr(self.df, -np.abs(super().statistics(null))) * (self.test.count > 1)
        return np.maximum(self.test.p_values(np.broadcast_to(null, self.values.shape)), by_t)

    def statistics(self, null: Array | float = 0.0) -> Array:
        """The normal deviate that has the same p-value."""
        from scipy.special import ndtri

        return np.sign(null - self.values) * ndtri(self.p_values(null) / 2)

    def bounds(self, alpha: float) -> Array:
        ends = np.append(super().bounds(alpha) if self.test.count > 1 else self.values, self.test.accepted(alpha))
        return np.array([[ends.min()], [ends.max()]])


class Strength(NamedTuple):
    """Of a first stage with all the ``columns`` of instruments, net of the controls.

    ``effective_f`` is Montiel Olea and Pflueger's (2013), which allows for unequal variances and clusters.
    """

    columns: int
    partial_r_squared: float
    f: float
    effective_f: float


def control_columns(study: FormulaStudy, controls: Sequence[str]) -> tuple[int, ...]:
    """Return the first stage's columns for the ``controls``, which are the names of terms, and for any intercept."""
    space = study.prepared.space
    return space.columns(tuple(k for k in sorted(space.kept) if not k or space.names[k] in controls))


def residuals_on_controls(first_stage: FittedAverage, columns: tuple[int, ...], responses: Array) -> Array:
    """Return the leave-out residuals of each of the ``responses``, without the same units as in the first stage."""
    estimator, found = first_stage.study.estimator, []
    if not columns and estimator.rows.absorbed is None:
        return responses
    for values in responses:
        model, fitter = [Candidate((), columns)], estimator.with_rows(replace(estimator.rows, y=values))
        with one_blas_thread():
            predictions = first_stage.recipe.scheme.scorer(fitter, model)(model).leave_out
        assert predictions is not None
        found.append(values - predictions[0])
    return np.array(found)


def _partialled(rows: Rows, projection: Projection | None, columns: Array, controls: int) -> Partialled:
    """The first of the ``columns`` are the ``controls``. The instruments follow, and then y and d."""
    root = rows.root_weights[:, None]
    net = (columns if projection is None else projection.residuals(columns)) * root
    net[:, np.linalg.norm(net, axis=0) <= 1e-10 * np.linalg.norm(columns * root, axis=0)] = 0.0
    q = added_span(net[:, :controls])
    y, d = (net[:, -2:] - q @ (q.T @ net[:, -2:])).T
    return Partialled(q, added_span(net[:, controls:-2], q), y, d)


@dataclass(frozen=True, eq=False)
class InstrumentedEffect(FittedEffect):
    """The ``treatment_model`` is the first stage, and ``by_row`` has y, u and v. ``controls`` names those terms."""

    controls: list[str]

    @property
    def equations(self) -> dict[str, FittedAverage]:
        return {"first stage": self.treatment_model}

    @cached_property
    def terms(self) -> tuple[Array, Array]:
        u, v = self.by_row[1:, self.study.order]
        z = v - (self.rows.y - leave_out_average(self.treatment_model))
        return z * u, z * v

    @cached_property
    def _controls(self) -> list[int]:
        return list(control_columns(self.study, self.controls))

    def _net_of(self, projection: Projection | None, dummies: Sequence[Array] = ()) -> Partialled:
        x, controls = self.rows.x, self._controls
        columns = np.column_stack([*dummies, x[:, controls], np.delete(x, controls, axis=1), self.y, self.rows.y])
        return _partialled(self.rows, projection, columns, columns.shape[1] - 2 - x.shape[1] + len(controls))

    @cached_property
    def _sample(self) -> Partialled:
        estimator = self.study.estimator
        with one_blas_thread():
            return self._net_of(estimator.effects.projection if isinstance(estimator, Absorbing) else None)

    @property
    def _residual_df(self) -> int:
        estimator = self.study.estimator
        absorbed = estimator.effects.informative.layout.rank if isinstance(estimator, Absorbing) else 0
        return len(self.rows) - self._sample.q.shape[1] - self._sample.z.shape[1] - absorbed

    def checked(self) -> Self:
        v, weights = self.by_row[2, self.study.order], self.rows.weights_or_ones
        if np.nansum(weights * v**2) <= EXACT_FIT * weights.sum() * self.rows.spread**2:
            raise InputError(
                f"The controls determine {self.treatment!r}, so the instruments have nothing left to move. Take out "
                "any control that is made from it."
            )
        return self

    @cached_property
    def strength(self) -> Strength:
        (_, z, _, d), df = self._sample, self._residual_df
        explained, residuals, count = np.square(z.T @ d).sum(), d - z @ (z.T @ d), z.shape[1]
        if df < 1 or residuals @ residuals <= EXACT_FIT * (d @ d):
            return Strength(count, 1.0, *[np.inf if df > 0 else np.nan] * 2)
        scores = self._cluster_sums(z * residuals[:, None])
        noise = np.square(scores).sum() * len(scores) / (len(scores) - 1) * (len(d) - 1) / (df + self._nested_effects)
        return Strength(count, explained / (d @ d), explained / count / (residuals @ residuals / df), explained / noise)

    @property
    def _nested_effects(self) -> int:
        """The absorbed effects that lie within clusters, and so cost a clustered variance no degrees of freedom."""
        factors = [] if self.rows.absorbed is None else list(self.rows.absorbed.T)
        return max((len(np.unique(levels)) - 1 for levels in factors if is_nested(levels, self.ways[0])), default=0)

    def _cluster_sums(self, values: Array) -> Array:
        sums = np.zeros((self.ways[0].max() + 1, *values.shape[1:]))
        np.add.at(sums, self.ways[0], values)
        return sums

    def _by_instrument(self, instrument: Array) -> Estimate:
        """Return the plain estimate with its sandwich, which has no correction for a small sample."""
        y, d = self._sample.y, self._sample.d
        value = instrument @ y / (instrument @ d)
        return Estimate(
            value, float(np.linalg.norm(self._cluster_sums(instrument * (y - value * d))) / (instrument @ d))
        )

    @cached_property
    def comparisons(self) -> dict[str, Estimate]:
        _, z, _, d = self._sample
        two_stage = self._by_instrument(z @ (z.T @ d)) if self._residual_df > 0 else NO_ESTIMATE
        return {"Two-stage least squares": two_stage, "Least squares": self._by_instrument(d)}

    def _for_the_test(self) -> tuple[Partialled, Array]:
        """Return the sample and its clusters. Effects within clusters are partialled out, and others are controls.

        A factor that is nearly nested is split by cluster, which only absorbs more. If the rows are independent, the
        levels of a large factor can serve as clusters, which costs the test little and spares it their dummies.
        """
        rows, clusters = self.rows, self.ways[0]
        if rows.absorbed is None:
            return self._sample, clusters
        factors = [np.unique(levels, return_inverse=True)[1] for levels in rows.absorbed.T]
        largest = max(factors, key=np.max)
        if clusters.max() + 1 == len(rows) and largest.max() >= max(50, 5 * self._sample.z.shape[1]):
            clusters = largest
        nested = [cells_of(levels, clusters) for levels in factors if is_nested(levels, clusters)]
        crossing = [levels for levels in factors if not is_nested(levels, clusters)]
        self._check_memory(sum(levels.max() + 1 for levels in crossing), "Cluster by the largest absorbed factor")
        projection = None
        if nested:
            numbered = np.column_stack(nested) + np.cumsum([0, *(levels.max() + 1 for levels in nested[:-1])])
            projection = Projection(LevelLayout(numbered, (True,) * len(nested)), rows.weights_or_ones)
        return self._net_of(
            projection, [levels[:, None] == np.arange(levels.max() + 1) for levels in crossing]
        ), clusters

    def _check_memory(self, dummies: int, remedy: str) -> None:
        width = self.rows.x.shape[1] + dummies
        spare_after(20 * len(self.rows) * width, f"The Anderson-Rubin test with {width:,} columns", remedy)

    @cached_property
    def test(self) -> AndersonRubin | str:
        """The test, or the reason why there is none."""
        self._check_memory(0, "Use fewer terms")
        if self._residual_df < 1:
            return (
                "The controls and instruments are as many as the rows. Name fewer, chosen without regard to the data."
            )
        try:
            with one_blas_thread():
                return anderson_rubin(*self._for_the_test())
        except FitFailed:
            return (
                "The Anderson-Rubin test needs instruments that vary in several independent clusters or rows, beyond "
                "what the controls explain. Use finer clusters, or fewer controls."
            )

    @property
    def inference(self) -> Inference:
        return _with_test(self.last_step.inference(), self.test)

    def pooled_with(self, others: Sequence[Self]) -> Inference:
        effects = [self, *others]
        tests = [effect.test for effect in effects if isinstance(effect.test, AndersonRubin)]
        estimate = pooled([effect.last_step.inference() for effect in effects])
        return _with_test(estimate, pooled_test(tests) if len(tests) == len(effects) else "")


def _with_test(estimate: Inference, test: AndersonRubin | str) -> Inference:
    return (
        estimate.without_errors([0]) if isinstance(test, str) else WeakInstrumentInference(**vars(estimate), test=test)
    )
