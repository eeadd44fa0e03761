"""The first and second derivatives of the estimating equations, for each unit and summed over all.

A unit adds X' (a * K r) to the coefficients' equations, and r'Mr for each form M to those of alpha and the scales. A
step changes eta and alpha. With d for a change of the first order and dd for one of the second, the product rule gives

    d(a K r) = da K r + a d(K r),    dd(a K r) = dda K r + da d(K r) + a dd(K r),

where da = a' d_eta and dda = a'' d_eta^2 / 2. The sum of the second-order changes is applied to many steps, either as a
tensor or by one pass over the rows for each.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from macv_sm._core.bases import restricted_inverse
from macv_sm._engine.estimating.correlations import Solved, SolvedInOne, cross
from macv_sm._engine.estimating.equations import CHUNK_ELEMENTS, Equations
from macv_sm._engine.estimating.moments import Moments
from macv_sm._engine.estimating.patterned import Patterned
from macv_sm._engine.estimating.row_models import RowTerms
from macv_sm._engine.estimating.unit_arrays import Chunk
from macv_sm._support import Array, slices

Curvature: TypeAlias = Callable[[Array], Array]
"""(B, q, n) steps to the same shape."""

# The most numbers in the tensor of second derivatives, which then takes 64 MiB.
LARGEST_TENSOR = 1 << 23
# Empirical: one pass does about as much arithmetic on each row as this many columns of a matrix product.
_COLUMNS_PER_PASS = 100


class Part(NamedTuple):
    """The units' terms in the equations, or changes in them: ``rows`` (B, S, m, n) and ``forms`` (B, S, forms, n)."""

    rows: Array
    forms: Array


@dataclass(frozen=True)
class ChunkTerms:
    """One chunk's rows at the estimates."""

    equations: Equations
    coordinates: Array
    alpha: Array
    chunk: Chunk

    def of_candidates(self, chosen: Array) -> "ChunkTerms":
        return ChunkTerms(self.equations.select(chosen), self.coordinates[chosen], self.alpha[chosen], self.chunk)

    @cached_property
    def terms(self) -> RowTerms:
        return self.equations.terms(self.chunk, self.coordinates)

    @cached_property
    def solved(self) -> Solved:
        return self.equations.correlation.solved(self.alpha, self.chunk, self.terms.r[0])

    @cached_property
    def slope(self) -> Array:
        """Return s', the derivative in eta of a row's score s = a r. Independent rows need only this and s''."""
        (a, a1, _), (r, r1, _) = self.terms.a, self.terms.r
        return a1 * r + a * r1

    @cached_property
    def curvature(self) -> Array:
        (a, a1, a2), (r, r1, r2) = self.terms.a, self.terms.r
        return a2 * r + 2 * a1 * r1 + a * r2

    @cached_property
    def form_products(self) -> Array:
        """Return M r for each form, (B, forms, m, n)."""
        return self.equations.correlation.form_products(self.chunk, self.terms.r[0])

    @cached_property
    def value(self) -> Part:
        rows, correlation = (self.terms.a[0] * self.solved.value)[:, None], self.equations.correlation
        return Part(
            rows, correlation.forms(self.chunk, self.terms.r[0][:, None]) if correlation.estimated else _none(rows)
        )

    def first_order(self, eta: Array, alpha: Array | None) -> Part:
        if self.equations.are_independent:
            return Part(rows := self.slope[:, None] * eta, _none(rows))
        a, a1 = (values[:, None] for values in self.terms.a[:2])
        d_r = self.terms.r[1][:, None] * eta
        rows = self._solved_change(d_r, alpha)
        rows *= a
        rows += a1 * self.solved.value[:, None] * eta
        return Part(rows, self._form_change(d_r) if self.equations.correlation.estimated else _none(rows))

    def second_order(self, eta: Array, alpha: Array) -> Part:
        half_square = 0.5 * eta * eta
        if self.equations.are_independent:
            return Part(rows := self.curvature[:, None] * half_square, _none(rows))
        (a, a1, a2), (_, r1, r2) = ([values[:, None] for values in three] for three in self.terms[:2])
        correlation, d_r, dd_r = self.equations.correlation, r1 * eta, r2 * half_square
        d_solved, rows = self._solved_change(d_r, alpha), self.solved.inverse(dd_r)
        if correlation.estimated:
            rows += self.solved.through_alpha(d_r, d_solved, alpha)
        rows *= a
        rows += a1 * eta * d_solved
        rows += a2 * self.solved.value[:, None] * half_square
        if not correlation.estimated:
            return Part(rows, _none(rows))
        return Part(rows, self._form_change(dd_r) + correlation.forms(self.chunk, d_r))

    def _solved_change(self, d_r: Array, alpha: Array | None) -> Array:
        change = self.solved.inverse(d_r)
        if alpha is None or not self.equations.correlation.estimated:
            return change
        if alpha.shape[-1] == 1:  # one step for all units
            slopes = self.solved.slopes
            return change + (alpha[..., 0] @ slopes.reshape(*slopes.shape[:2], -1)).reshape(change.shape)
        return change + np.einsum("bsln,blmn->bsmn", alpha, self.solved.slopes)

    def _form_change(self, d_r: Array) -> Array:
        return 2 * np.einsum("blmn,bsmn->bsln", self.form_products, d_r)

    def by_unit(self, part: Part) -> Array:
        """Return each unit's terms in the equations, (B, q, n), from a stack of one."""
        return np.concatenate([self.chunk.unit_totals(part.rows[:, 0]), part.forms[:, 0]], axis=1)

    def summed(self, part: Part) -> Array:
        """Return the sum over the units of their terms in the equations, (B, S, q)."""
        return np.concatenate([self.chunk.total(part.rows), part.forms.sum(axis=3)], axis=2)


def _none(rows: Array) -> Array:
    return rows[:, :, :0]


@dataclass(frozen=True)
class Expanded:
    """The point at which equations are expanded. With few chunks their terms are held; else they are computed again."""

    equations: Equations
    coordinates: Array
    alpha: Array

    @cached_property
    def _held(self) -> list[ChunkTerms]:
        return list(self._fresh()) if len(self.equations.chunks) <= 2 else []

    def _fresh(self) -> Iterator[ChunkTerms]:
        return (ChunkTerms(self.equations, self.coordinates, self.alpha, chunk) for chunk in self.equations.chunks)

    def __iter__(self) -> Iterator[ChunkTerms]:
        return iter(self._held) if self._held else self._fresh()


class Sums(NamedTuple):
    """Over all units: the ``slope`` (B, q, q) of their parts, Fisher's ``information``, the ``forms`` and r'r."""

    slope: Array
    information: Array
    forms: Array
    squares: Array

    @classmethod
    def blank(cls, point: Expanded) -> "Sums":
        (count, size), forms = point.coordinates.shape, len(point.equations.moments.counts)
        return cls(*(np.zeros((count, *shape)) for shape in [(size + forms,) * 2, (size, size), (forms,), ()]))

    def units(self, moments: Moments) -> Array:
        """Return a size for each parameter and each equation, (2, B, q), in the same powers of the response's units."""
        size, variance = self.information.shape[1], np.where(self.squares > 0, self.squares, 1.0) / len(moments.rows)
        parameters, equations = units = np.ones((2, *self.slope.shape[:2]))
        parameters[:, :size] = np.sqrt(variance / np.einsum("bkk->b", self.information))[:, None]
        parameters[:, size + moments.parts :] = equations[:] = variance[:, None]
        equations[:, :size] /= parameters[:, :size]
        return units


def sum_up(point: Expanded) -> Sums:
    equations, size, parts = point.equations, point.coordinates.shape[1], point.equations.moments.parts
    slope, information, form_sums, squares = sums = Sums.blank(point)
    for part in point:
        chunk, (a, a1, _), (r, r1, _) = part.chunk, part.terms.a, part.terms.r
        information += equations.correlation.information(point.alpha, chunk, part.terms.root_information)
        squares += np.einsum("bmn,bmn->b", r, r)
        if part.equations.are_independent:
            slope += chunk.gram(part.slope)
            continue
        rows = part.solved.inverse(r1[:, None] * chunk.q)
        rows *= a[:, None]
        slope[:, :size, :size] += chunk.total(rows).swapaxes(1, 2) + chunk.gram(a1 * part.solved.value)
        if parts:
            slope[:, :size, size : size + parts] += chunk.total(a[:, None] * part.solved.slopes).swapaxes(1, 2)
            slope[:, size:, :size] += 2 * chunk.total(part.form_products * r1[:, None])
            form_sums += part.value.forms[:, 0].sum(axis=2)
    return sums


class Totals:
    """The ``sums`` with what no unit adds, the moment equations' targets and any penalty, and their inverses.

    U' is -``jacobian``, and H the ``information``. Inverses are within a candidate's span.
    """

    def __init__(self, point: Expanded, sums: Sums) -> None:
        equations, (count, size) = point.equations, point.coordinates.shape
        moments, bases, forms = equations.moments, equations.bases, sums.forms.shape[1]
        self.equations, self.size, self.dispersion = equations, size, sums.squares / len(equations.rows)
        self.jacobian, self.information, axes = -sums.slope, sums.information, bases.axes
        self.nuisance = self.divisors = sums.forms
        self.target_slopes: Array = np.zeros((count, 0, 0))
        self.alpha_margin: Array = np.ones(count)
        if forms:
            self.divisors, self.alpha_margin = moments.divisors(bases.widths), moments.margin(point.alpha)
            self.nuisance = np.column_stack([point.alpha, (sums.forms / self.divisors)[:, moments.parts :]])
            each_axis = np.broadcast_to(np.eye(forms), (count, forms, forms))
            self.target_slopes = moments.target_changes(self.nuisance, each_axis)[0]
            self.jacobian[:, size:, size:] += self.divisors[:, :, None] * self.target_slopes
            axes = np.zeros((count, size + forms, axes.shape[2] + forms))
            axes[:, :size, :-forms], axes[:, size:, -forms:] = bases.axes, np.eye(forms)
        if equations.penalty is not None:
            self.jacobian[:, :size, :size] += equations.penalty
            self.information = self.information + equations.penalty
        # The coefficients, alpha and the scales come in different powers of the response's units, which would mislead
        # the pivoting. So the Jacobian is inverted with each parameter and each equation on a scale of its own.
        units: Array = sums.units(moments) if forms else np.ones((2, count, size))
        self.units, self.equation_units = units
        balanced = restricted_inverse(self.jacobian * self.units[:, None, :] / self.equation_units[:, :, None], axes)
        self.inverse_jacobian = balanced * self.units[:, :, None] / self.equation_units[:, None, :]
        is_same = not forms and np.array_equal(self.jacobian, self.information)  # as under a canonical link
        self.inverse_information = balanced if is_same else restricted_inverse(self.information, bases.axes)

    @cached_property
    def mismatch(self) -> Array:
        """Return E*E, where E = J^-1 H - I and E* is its adjoint in the metric H. It is 0 if the Jacobian is H."""
        inverse = self.inverse_information
        excess = (self.inverse_jacobian[:, : self.size, : self.size] - inverse) @ self.information
        return inverse @ excess.swapaxes(1, 2) @ self.information @ excess

    @cached_property
    def amplification(self) -> Array:
        """Return 1 plus a bound on |E|, the largest singular value of E, for step 2 of ``error_bounds``.

        tr((E*E)^2) is the sum of their fourth powers, so its fourth root is such a bound. It hardly grows with the
        columns.
        """
        return 1 + np.abs(np.einsum("bkl,blk->b", self.mismatch, self.mismatch)) ** 0.25

    @cached_property
    def alpha_effect(self) -> Array:
        """Return the length of the coefficients' move, H^-1 dU / d alpha, if alpha moved by its whole margin."""
        slopes = self.jacobian[:, : self.size, self.size :]
        return self.alpha_margin * np.sqrt(np.abs(np.einsum("bkl,bkl->b", self.inverse_information @ slopes, slopes)))

    @property
    def noise(self) -> Array:
        """Return sigma: the size of one residual, plus the measured effect that all of them have through alpha."""
        return np.sqrt(self.dispersion) + self.alpha_effect

    def correlation_change(self, steps: Array) -> Array:
        """Return t for (B, q, n) steps: alpha's change, as a share of the margin that would make a matrix singular.

        Where the working correlation R is linear in alpha, no eigenvalue of R changes by more than that share of
        itself.
        """
        return self.equations.moments.change_norm(steps[:, self.size :]) / self.alpha_margin[:, None]


def tensor_pays(width: int, steps: float) -> bool:
    """Return whether forming the tensor by matrix products costs less than a pass for each of that many ``steps``."""
    return width**3 <= min(LARGEST_TENSOR, steps * (width + _COLUMNS_PER_PASS))


def curvature(point: Expanded, steps: float) -> Curvature:
    """Return the cheapest function from d to U''[d, d] / 2, for about that many ``steps`` of each candidate."""
    width = point.coordinates.shape[1] + len(point.equations.moments.counts)
    by_passes = partial(_by_passes, point)
    if not isinstance(point.equations.correlation, Patterned):
        return partial(applied, _by_products(point, width)) if tensor_pays(width, steps) else by_passes
    if width**3 > LARGEST_TENSOR or steps < width * (width + 1) / 2:
        return by_passes
    return partial(applied, _by_polarisation(by_passes, sum_up(point).units(point.equations.moments)[0]))


def applied(tensor: Array, steps: Array) -> Array:
    """Return half the (B, q, q, q) ``tensor`` applied to each step twice."""
    count, width, units = steps.shape
    result, at_once = np.empty_like(steps), max(16, 32 * CHUNK_ELEMENTS // (count * width * width))
    for some in slices(units, at_once):
        part = steps[:, :, some]
        once = (tensor.reshape(count, width * width, width) @ (0.5 * part)).reshape(count, width, width, -1)
        result[:, :, some] = np.einsum("bkln,bln->bkn", once, part)
    return result


def _by_passes(point: Expanded, steps: Array) -> Array:
    """Return U''[d, d] / 2 by a pass over the rows for each step. Steps of 0 cost nothing."""
    size, parts, result = point.coordinates.shape[1], point.equations.moments.parts, np.zeros_like(steps)
    is_live = np.count_nonzero(steps, axis=1) > 0
    for whole in point:
        chunk, at_once = whole.chunk, max(8, CHUNK_ELEMENTS // whole.chunk.y.size)
        for candidate in np.flatnonzero(is_live.any(axis=1)).tolist():
            part, live = whole.of_candidates(np.array([candidate])), np.flatnonzero(is_live[candidate])
            for first in range(0, len(live), at_once):
                some = steps[candidate].T[chosen := live[first : first + at_once]]
                change = part.second_order(chunk.linear(some[:, :size])[None], some[None, :, size : size + parts, None])
                result[candidate].T[chosen] += part.summed(change)[0]
    return result


def _by_polarisation(quadratic: Curvature, units: Array) -> Array:
    """Return the tensor of a quadratic f by the polarisation identity, in which f(x + y) - f(x) - f(y) is a cross term.

    The axes have the lengths ``units``, (B, q), so that neither of two vanishes in their sum.
    """
    count, width = units.shape
    (first, second), axes = np.triu_indices(width, 1), np.eye(width)
    directions = np.hstack([axes, axes[:, first] + axes[:, second]])
    values = 2 * quadratic(units[:, :, None] * directions)
    tensor, diagonal = np.zeros((count, width, width, width)), np.arange(width)
    tensor[:, :, diagonal, diagonal] = values[:, :, :width]
    tensor[:, :, first, second] = values[:, :, width:] - values[:, :, first] - values[:, :, second]
    return tensor / units[:, None, :, None] / units[:, None, None, :]


def _by_products(point: Expanded, width: int) -> Array:
    """Return the tensor. It is applied to one step twice, so its last two axes need not be symmetric."""
    tensor = np.zeros((len(point.coordinates), width, width, width))
    for part in point:
        if part.equations.are_independent:
            tensor += part.chunk.gram(part.curvature[:, None] * part.chunk.q)
        else:
            _add_correlated(tensor, part)
    return tensor


def _add_correlated(tensor: Array, part: ChunkTerms) -> None:
    """Differentiate sum X' (a * K r) and the forms twice."""
    chunk, solved, (a, a1, a2), (_, r1, r2) = part.chunk, part.solved, part.terms.a, part.terms.r
    assert isinstance(solved, SolvedInOne)
    size, correlation = len(chunk.q), part.equations.correlation
    beta, a_x, r1_x = slice(size), a[:, None] * chunk.q, r1[:, None] * chunk.q
    of_rows = solved.inverse(r1_x)
    of_rows *= 2 * a1[:, None]
    of_rows += (a2 * solved.value)[:, None] * chunk.q
    tensor[:, beta, beta, beta] += chunk.gram(of_rows).transpose(0, 2, 3, 1) + chunk.gram(
        solved.inverse(a_x) * r2[:, None]
    )
    if not correlation.estimated:
        return
    tensor[:, beta, beta, size] += 2 * (chunk.gram(a1 * solved.slopes[:, 0]) + cross(solved.inverse_slope(a_x), r1_x))
    tensor[:, beta, size, size] += chunk.total(a * solved.curvature[:, 0])
    tensor[:, size:, beta, beta] += 2 * chunk.gram(part.form_products * r2[:, None])
    for form, product in enumerate(np.moveaxis(correlation.form_products(chunk, r1_x), 2, 0)):
        tensor[:, size + form, beta, beta] += 2 * cross(product, r1_x)
