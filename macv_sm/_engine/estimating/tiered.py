"""The estimating equations' side of the tiers: Newton's steps with their errors, and SEAL's iteration.

SEAL's step is the fixed point of d <- J^-1 (remainder(d) - u_i), as in ``_core.deletion.seal``. That is the chord
method, for it keeps the whole sample's Jacobian. ``error_bounds`` derives the errors, and defines the words used here.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from macv_sm._core.deletion.tiers import FirstSteps
from macv_sm._engine.estimating.derivatives import (
    ChunkTerms,
    Curvature,
    Expanded,
    Totals,
    curvature,
    sum_up,
)
from macv_sm._engine.estimating.error_bounds import StepMeasures, newton_error, propagation, seal_error
from macv_sm._engine.estimating.expansion import ChunkEquation
from macv_sm._engine.estimating.one_step import Measured, newton_steps
from macv_sm._engine.estimating.unit_arrays import unit_inner
from macv_sm._support import Array

# Empirical: about how often SEAL's iteration applies the second derivative to a Newton step.
_APPLICATIONS = 2
# Empirical: from this many units on, it saves time to judge the worst case first.
_MANY_UNITS = 1000


@dataclass
class EquationBounds:
    """The ``ErrorBounds`` that the tiers take. The kernel replaces its three passes over the rows."""

    point: Expanded
    _curvature: Curvature | None = None

    @cached_property
    def totals(self) -> Totals:
        return Totals(self.point, sum_up(self.point))

    @cached_property
    def measured(self) -> Measured:
        return newton_steps(self.point, self.totals)

    def first_steps(self, harmless: Array) -> FirstSteps:
        totals, found = self.totals, self.measured
        parts, steps = self.point.equations.moments.parts, found.steps.swapaxes(1, 2)
        t = scale_change = np.zeros((len(steps), 1))
        if parts:
            t, scales = totals.correlation_change(steps), totals.nuisance[:, parts:, None]
            scale_change = np.abs(steps[:, totals.size + parts :] / scales).max(axis=1)
        measures = [found.sensitivity, found.length, found.leverage, found.quadratic_rate]
        measures += [t, scale_change]
        # The errors grow with every measure, so in a large sample their largest values settle all units at once.
        if found.length.shape[1] >= _MANY_UNITS:
            worst = self._judged(*(values.max(axis=1, keepdims=True) for values in measures))
            if (worst[0][:, 0] <= harmless).all():
                return FirstSteps(found.steps, *(np.broadcast_to(values, found.length.shape) for values in worst))
        return FirstSteps(found.steps, *self._judged(*measures))

    def _judged(
        self, sensitivity: Array, length: Array, leverage: Array, quadratic_rate: Array, t: Array, scale_change: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Return Newton's error, SEAL's error, the rate at which SEAL's iteration converges, and the sensitivity.

        ``t`` is the correlation change, and ``scale_change`` the largest relative change in a scale.
        """
        totals, equations = self.totals, self.point.equations
        noise, amplification = totals.noise[:, None], totals.amplification[:, None]
        # The coefficients also follow alpha, and by the triangle inequality the two lengths add.
        length = length + t * totals.alpha_effect[:, None]
        measures = StepMeasures(sensitivity, length, self.measured.steepest[:, None] * length, t, leverage)
        # Alpha's equation holds the product of alpha and a scale, whose second-order term is that of their changes.
        alpha_remainder = t * scale_change
        if equations.moments.parts:
            # An order of magnitude: alpha is a ratio of two sums of about ``paired`` times the dispersion, and the step
            # adds about |d|^2 to each. That change in alpha acts on the coefficients and on the step. It is divided
            # by the noise only because ``newton_error`` multiplies by it.
            paired = equations.rows.sizes[equations.rows.sizes > 1].sum()
            per_length = 2 / (totals.noise * paired * totals.dispersion * totals.alpha_margin)
            alpha_remainder += per_length[:, None] * length**2 * (totals.alpha_effect[:, None] + length)
            # Under AR(1), K can change by more than t. This adds the excess to the term |d| t.
            quadratic_rate = quadratic_rate + 2 * t * equations.correlation.excess_change(self.point.alpha)
        cubic = seal_error(measures, noise, amplification)
        quadratic = newton_error(measures, quadratic_rate, alpha_remainder, noise, amplification)
        # The iteration has the derivative J^-1 (U''[d] - u_i'), whose two parts have the relative sizes b + t and h.
        rate = leverage * amplification + (measures.row_change + t) * propagation(measures, amplification)
        return quadratic + cubic, cubic, rate, sensitivity

    def _correlation_change(self, candidates: Array, steps: Array) -> Array:
        change = self.point.equations.moments.change_norm(steps.T[None, self.totals.size :])[0]
        return change / self.totals.alpha_margin.take(candidates)

    def seal_error(self, pairs: Array, steps: Array) -> Array:
        totals, found, candidates = self.totals, self.measured, pairs // self.point.equations.rows.n_units
        t = self._correlation_change(candidates, steps)
        length = found.length.take(pairs) + t * totals.alpha_effect.take(candidates)
        row_change = found.steepest.take(candidates) * length
        measures = StepMeasures(found.sensitivity.take(pairs), length, row_change, t, found.leverage.take(pairs))
        return seal_error(measures, totals.noise.take(candidates), totals.amplification.take(candidates))

    def improve(self, pairs: Array, steps: Array) -> tuple[Array, Array, Array]:
        candidates = pairs // (count := self.point.equations.rows.n_units)
        improved, moved = self._iterate(candidates, pairs - candidates * count, steps)
        # A change in K acts on the step, and on the unit's own residuals, which are about as long.
        return (
            improved,
            moved,
            self._correlation_change(candidates, improved - steps) * self.measured.length.take(pairs),
        )

    def _iterate(self, candidates: Array, units: Array, steps: Array) -> tuple[Array, Array]:
        point, totals, size = self.point, self.totals, self.totals.size
        if self._curvature is None:
            self._curvature = curvature(point, _APPLICATIONS * len(units) / len(point.coordinates))
        improved, moved = np.empty_like(steps), np.empty(len(steps))
        chunk_of, position = (places[units] for places in point.equations.layout.places)
        # All chunks' steps go to the curvature at once, as it may cost a pass over the rows.
        wanted, column = np.unique(units, return_inverse=True)
        by_unit = np.zeros((len(point.coordinates), steps.shape[1], len(wanted)))
        by_unit[candidates, :, column] = steps
        second = self._curvature(by_unit)
        for number in np.unique(chunk_of).tolist():
            pairs = np.flatnonzero(chunk_of == number)
            columns, first, place = np.unique(column[pairs], return_index=True, return_inverse=True)
            chunk = point.equations.chunks[number].take(position[pairs[first]])
            part = ChunkTerms(point.equations, point.coordinates, point.alpha, chunk)
            equation, start = ChunkEquation(totals, part), by_unit[:, :, columns]
            image = totals.inverse_jacobian @ (second[:, :, columns] + equation.unit_remainder(start) - equation.scores)
            change = (image - start)[:, :size]
            lengths = np.sqrt(np.abs(unit_inner(totals.information @ change, change)))
            improved[pairs], moved[pairs] = image[candidates[pairs], :, place], lengths[candidates[pairs], place]
        return improved, moved
