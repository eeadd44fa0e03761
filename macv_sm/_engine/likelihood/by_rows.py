"""A likelihood from the derivatives of one row's log likelihood l(eta_0, ..., eta_(K-1)) in its linear predictors.

Predictor k is a_k'theta, where a_k has the row's columns in the places of that predictor's parameters, and 0 elsewhere.
By the chain rule, and summed over the rows and the predictors,

    U = sum l_j a_j,    H = -sum l_jk a_j a_k',    T[d, d] = sum l_jkm (a_k'd) (a_m'd) a_j.

The first predictor has the candidate's columns. Later ones may have columns of their own, as a zero part does. The last
ones are constants, such as a log scale.
"""

import itertools
import math
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from typing import ClassVar, Self, TypeAlias

import numpy as np

from macv_sm._core.rows import Rows
from macv_sm._engine.likelihood.likelihood import HIGHEST_RATE, Envelope, Likelihood, Local, Newton
from macv_sm._engine.likelihood.products import pair_places, pair_products, pairs_of, squared_slices, stretches
from macv_sm._support import Array

Derivatives: TypeAlias = dict[tuple[int, ...], Array]
"""Each key lists, in ascending order, the predictors in which l is differentiated. So () is l itself, and (0, 1) is its
mixed second derivative. A value is (B, n), or broadcasts to that."""

# The step of the central differences, in a predictor's natural unit.
_NUDGE = 1e-3
# Parameters. With more, forming T for every candidate costs more than the refits that it saves.
_MOST_FOR_SHARP = 40


@dataclass(frozen=True)
class RowLikelihood(Likelihood):
    """A family gives ``units``, ``guess`` and ``derivatives``. The parameters are in those natural units.

    Any offset of the ``rows`` is added to the first predictor before the family sees it.
    """

    rows: Rows
    takes_padding, batch_elements = True, 1 << 19
    has_sharp_guard: ClassVar[bool] = False
    """Whether the guard forms T itself, which pays where the rows' third derivatives largely cancel."""

    ridge: ClassVar[float] = 0.0
    """What is added to the information, so that no step is taken in a direction that has next to none."""

    looseness: ClassVar[float] = 1.0
    """M is divided by this. Raise it only where hostile samples show that the bound is always so much too large."""

    @property
    @abstractmethod
    def units(self) -> Sequence[float]:
        """For each predictor, a change that matters: the response's spread for a mean, and 1 for a logit or a log."""

    @property
    def widths(self) -> Sequence[int]:
        """The number of columns of the second predictor, and of any others that have some. They end z."""
        return ()

    @property
    def lower_bounds(self) -> Sequence[float]:
        """The least value of each constant predictor. A maximum on such a bound is an ordinary result."""
        return [-np.inf] * self.constants

    @abstractmethod
    def guess(self) -> Sequence[Array | float]:
        """A rough value of each predictor. A constant is the safest, though one with columns may have one by row."""

    @abstractmethod
    def derivatives(self, eta: Sequence[Array], order: int) -> Derivatives:
        """The log likelihood at the predictors ``eta``, and all its derivatives up to that ``order``.

        A predictor is (B, n), and a constant may be (B, 1). A family may stop at the second order. The third
        and fourth derivatives are then found by differences, which takes 2K more calls.
        """

    def scored(self, eta: Sequence[Array]) -> Array:
        """What the loss sees of each row. By default it is the log likelihood of what was observed."""
        return self.derivatives(eta, 0)[()]

    def open_sides(self) -> Array | float:
        """For each row: 1 if its likelihood only gains as the first predictor rises without end, -1 if that holds as
        it falls, and otherwise 0. A censored row is open on one side, and so may be separated."""
        return 0.0

    def fourth_bound(self, eta: Sequence[Array], found: Derivatives, scales: Sequence[Array]) -> Array:
        """For each row, the size of its fourth derivatives, when predictor k is measured in 1 / sqrt(``scales``[k])."""
        found = found if (0, 0, 0, 0) in found else self._by_differences(list(eta), found)
        return np.sqrt(squared_norm(found, 4, scales))

    @property
    def constants(self) -> int:
        return len(self.units) - 1 - len(self.widths)

    def blocks(self, count: int) -> list[slice]:
        """The places of each predictor's parameters, among ``count`` in all."""
        later = [*self.widths, *[1] * self.constants]
        return [slice(*pair) for pair in itertools.pairwise(itertools.accumulate([0, count - sum(later), *later]))]

    def _parameter_units(self, count: int) -> Array:
        return np.repeat(self.units, [block.stop - block.start for block in self.blocks(count)])

    def design(self, z: Array) -> Array:
        return np.concatenate([z, np.ones((len(z), self.constants, z.shape[2]))], axis=1)

    def start(self, z: Array, weights: Array) -> Array:
        """The least squares fits to the ``guess``."""
        design, rows = self.design(z), z.shape[2]
        first, *others = self.guess()
        blocks = zip(self.blocks(design.shape[1]), [first - self.rows.offset_or_zero, *others], self.units)
        return np.hstack(
            [design[:, block] @ np.broadcast_to(guess / unit, rows) / rows for block, guess, unit in blocks]
        )

    def lower_limits(self, count: int) -> Array:
        return np.append(np.full(count - self.constants, -np.inf), self.lower_bounds) / self._parameter_units(count)

    def predictors(self, design: Array, theta: Array) -> list[Array]:
        """The rows' predictors, in their natural units."""
        blocks = self.blocks(theta.shape[1])
        varying = [(theta[:, None, block] @ design[:, block])[:, 0] for block in blocks[: 1 + len(self.widths)]]
        return varying + [theta[:, block] for block in blocks[len(varying) :]]

    def unscaled(self, eta: Sequence[Array]) -> list[Array]:
        """Turn predictors in their natural units into those that the family takes, with the offset."""
        first, *others = (values if unit == 1 else unit * values for values, unit in zip(eta, self.units))
        return [first if self.rows.offset is None else first + self.rows.offset, *others]

    def _scaled_derivatives(self, eta: Sequence[Array], order: int) -> Derivatives:
        found = self.derivatives(self.unscaled(eta), order)
        factors = {key: math.prod(self.units[k] for k in key) for key in found}
        return {key: values if factors[key] == 1 else factors[key] * values for key, values in found.items()}

    def _local(self, design: Array, weights: Array, eta: Sequence[Array], found: Derivatives) -> "RowTerms":
        def full(values: Array) -> Array:
            return values if np.shape(values) == eta[0].shape else np.broadcast_to(values, eta[0].shape)

        found = {key: full(values) for key, values in found.items()}
        return RowTerms(design, weights, found[()], self, tuple(map(full, eta)), found)

    def at(self, design: Array, theta: Array, weights: Array) -> "RowTerms":
        eta = self.predictors(design, theta)
        return self._local(design, weights, eta, self._scaled_derivatives(eta, 2))

    def expanded_at(self, design: Array, theta: Array, weights: Array) -> "RowTerms":
        eta = self.predictors(design, theta)
        found = self._scaled_derivatives(eta, 3)
        if (0, 0, 0) not in found:
            found |= self._by_differences(eta, found)
        return self._local(design, weights, eta, found)

    def _by_differences(self, eta: list[Array], here: Derivatives) -> Derivatives:
        """The third derivatives, and those fourth ones that are twice in some predictor, from the second."""
        found, count = {}, len(eta)
        for k, bound in enumerate(np.append([-np.inf] * (count - self.constants), self.lower_bounds) / self.units):
            # Where a row has much information, its derivatives change within less than the natural unit.
            nudge = _NUDGE / np.sqrt(np.maximum(np.median(np.abs(here[k, k] + 0 * eta[0]), axis=1, keepdims=True), 1))
            # Beside a bound both points lie above it.
            lower = np.where(eta[k] - nudge < bound, 2 * nudge, -nudge) if np.isfinite(bound) else -nudge
            above, below = (self._scaled_derivatives([*eta[:k], eta[k] + h, *eta[k + 1 :]], 2) for h in (nudge, lower))
            for key in _keys(count, 2):
                upper_slope, lower_slope = (above[key] - here[key]) / nudge, (below[key] - here[key]) / lower
                second = 2 * (upper_slope - lower_slope) / (nudge - lower)
                found[_key(k, *key)], found[_key(k, k, *key)] = upper_slope - second * nudge / 2, second
        return found

    def separating_rows(self, design: Array, rows: Array) -> tuple[Array, Array]:
        sides = np.broadcast_to(self.open_sides(), len(rows))[rows]
        is_free = design.any(axis=1) & (np.arange(len(design)) < self.blocks(len(design))[0].stop)
        columns = design.T[rows] * is_free
        return (columns * sides[:, None])[sides != 0], np.vstack([columns[sides == 0], np.eye(len(design))[~is_free]])

    def directions(self, columns: Array) -> Array:
        return np.pad(columns, [(0, 0), (0, self.constants)])

    def coefficients(self, theta: Array, to_full: Array) -> Array:
        slopes, constants = np.split(theta * self._parameter_units(theta.shape[1]), [to_full.shape[2]], axis=1)
        return np.hstack([(to_full @ slopes[:, :, None])[:, :, 0], constants])


@dataclass(frozen=True)
class RowTerms(Local):
    """The rows' predictors ``eta`` and the ``derivatives`` in them, both in natural units. ``design`` is (B, q, n)."""

    likelihood: RowLikelihood
    eta: tuple[Array, ...]
    derivatives: Derivatives

    def take(self, pick: Callable[[Array], Array]) -> Self:
        picked = {key: pick(values) for key, values in self.derivatives.items()}
        return replace(super().take(pick), eta=tuple(map(pick, self.eta)), derivatives=picked)

    @cached_property
    def blocks(self) -> list[slice]:
        return self.likelihood.blocks(self.design.shape[1])

    @cached_property
    def columns(self) -> list[Array]:
        return [self.design[:, block] for block in self.blocks]

    def _is_constant(self, predictor: int) -> bool:
        return predictor > len(self.likelihood.widths)

    @cached_property
    def weighted(self) -> Derivatives:
        """A row that is left out has the weight 0, and its derivatives need not be finite."""
        if (self.weights == 1).all():
            return self.derivatives
        found = {key: self.weights * values for key, values in self.derivatives.items()}
        for values in found.values() if not self.weights.all() else ():
            np.copyto(values, 0.0, where=self.weights == 0)
        return found

    def value(self) -> Array:
        return self.weighted[()].sum(axis=1)

    def _along(self, values: Sequence[Array]) -> Array:
        """sum_k values_k a_k for each row, (B, q, n)."""
        return np.concatenate([z * part[:, None] for z, part in zip(self.columns, values)], axis=1)

    def _total(self, values: Sequence[Array]) -> Array:
        """The sum of those over the rows, (B, q)."""
        return np.hstack([(z @ part[:, :, None])[:, :, 0] for z, part in zip(self.columns, values)])

    def _outer(self, values: Derivatives) -> Array:
        """The sum of values_jk a_j a_k' over the rows and the keys (j, k) given, made symmetric."""
        total = np.zeros((len(self.log_p), *self.design.shape[1:2] * 2))
        for (j, k), part in values.items():
            weighted = part[:, None] if self._is_constant(k) else self.columns[k] * part[:, None]
            total[:, self.blocks[j], self.blocks[k]] = block = self.columns[j] @ weighted.swapaxes(1, 2)
            total[:, self.blocks[k], self.blocks[j]] = block.swapaxes(1, 2)
        return total

    def forms(self, matrix: Array) -> Derivatives:
        """a_j' ``matrix`` a_k for each row and each pair of predictors."""
        found: Derivatives = {}
        for j, k in _keys(len(self.eta), 2):
            block = matrix[:, self.blocks[k], self.blocks[j]]
            found[j, k] = self._times(k, block if self._is_constant(j) else block @ self.columns[j])
        return found

    def _times(self, predictor: int, values: Array) -> Array:
        """Each row's product of that predictor's columns with its own ``values``."""
        if self._is_constant(predictor):
            return values[:, 0]
        return np.einsum("bpn,bpn->bn", self.columns[predictor], values)

    def moves(self, steps: Array) -> list[Array]:
        """a_k'd for each predictor, where every row has a step d of its own."""
        return [self._times(k, steps[:, block]) for k, block in enumerate(self.blocks)]

    def score(self) -> Array:
        return self._total([self.weighted[k,] for k in range(len(self.eta))])

    def information(self) -> Array:
        """A column of padding gets the information 1, and with no score it takes no step."""
        found = -self._outer({key: self.weighted[key] for key in _keys(len(self.eta), 2)})
        diagonal = np.einsum("bii->bi", found)
        diagonal += (diagonal == 0) + self.likelihood.ridge
        return found

    def cubic(self) -> Array:
        size, count = self.design.shape[1], len(self.eta)
        total, places = np.zeros((len(self.log_p), size, size * (size + 1) // 2)), pair_places(size)
        for part in stretches(self.design.shape[2], total.shape[2] * len(total)):
            columns = [z[:, :, part] for z in self.columns]
            for k, m in _keys(count, 2):
                pairs = places[self.blocks[k], self.blocks[m]]
                if k == m:
                    pairs, products = pairs[pairs_of(len(pairs))], pair_products(columns[k])
                else:
                    products = (columns[k][:, :, None] * columns[m][:, None]).reshape(len(self.design), pairs.size, -1)
                left = [z * self.weighted[_key(j, k, m)][:, None, part] for j, z in enumerate(columns)]
                total[:, :, pairs.ravel()] += np.concatenate(left, axis=1) @ products.swapaxes(1, 2)
        return total

    def contracted_cubic(self, matrix: Array) -> Array:
        """The vector whose product with any step d is the trace of ``matrix`` T[d], without forming T."""
        pairs, forms = _keys(len(self.eta), 2), self.forms(matrix)
        counted = [often * forms[key] for key, often in pairs.items()]
        return self._total(
            [_inner([self.weighted[_key(m, *key)] for key in pairs], counted) for m in range(len(self.eta))]
        )

    def half_square_by_rows(self, steps: Array) -> Array:
        return self._total(_applied(self.weighted, self.likelihood.predictors(self.design, steps), 2)) / 2

    def row_scores(self) -> Array:
        return self._along([self.derivatives[k,] for k in range(len(self.eta))])

    def score_fall(self, steps: Array, is_quadratic: bool) -> Array:
        rise = _applied(self.weighted, moves := self.moves(steps), 1)
        if is_quadratic:
            rise = [first + second / 2 for first, second in zip(rise, _applied(self.weighted, moves, 2))]
        return self._along([-part for part in rise])

    def newton_by_row(self, inverse: Array, envelope: Envelope) -> Newton:
        """A row's step is H^-1 sum_k c_k a_k, so all its measures follow from the K numbers c and some forms."""
        scores = [self.weighted[k,] for k in range(len(self.eta))]
        lengths, fourth = envelope.lengths, self.forms(inverse @ envelope.matrix @ inverse)
        moves = _applied(lengths, scores, 1)
        fall = _applied(self.weighted, moves, 1)
        first_size, second_size = _inner(scores, moves), _inner(fall, _applied(lengths, fall, 1))
        share = np.clip(-_inner(moves, fall) / (first_size + 1e-300), 0, HIGHEST_RATE)
        factors = [second / (1 - share) - first for first, second in zip(scores, fall)]
        nonlinearity = np.sqrt(np.abs(_inner(factors, _applied(fourth, factors, 1))))
        steps = self._along(factors).swapaxes(1, 2) @ inverse
        return Newton(steps, first_size, second_size, share, nonlinearity)

    def scored_after(self, steps: Array) -> Array:
        limits = self.likelihood.lower_limits(self.design.shape[1])
        moved = [eta + move for eta, move in zip(self.eta, self.moves(steps))]
        within = [np.maximum(eta, limits[block.stop - 1]) for eta, block in zip(moved, self.blocks)]
        return self.likelihood.scored(self.likelihood.unscaled(within))

    def envelope(self, inverse: Array) -> Envelope:
        """M by Cauchy and Schwarz, with a positive scale s_k for each row's predictors. Any scales give a valid bound.

        Let r(d)^2 = sum_k s_k (a_k'd)^2, which is at most L = sum_k s_k a_k'H^-1 a_k for a step of length 1. If the
        row's third and fourth derivatives have the norms t and f in those scales, they are at most t r(d)^2 r(e) along
        (d, d, e), and f r(d)^3 r(e) along (d, d, d, e). With sum w r(d)^2 <= c d'Hd over the rows, the conditions in
        ``error_bounds.py`` then hold for d'Md = sum w L (c t^2 + f / 2) r(d)^2. The part that f has in the trace of
        H^-1 M is taken to be its share in every direction, which is an approximation.

        The sharp guard takes the squared norm of the matrix T[d] itself. The rows' bounds are then needed only for a
        row's own part in T, for which w L takes the place of c.
        """
        found, lengths, count = self.derivatives, self.forms(inverse), len(self.eta)
        # An empirical choice: near the curvature, and not 0 where that only changes its sign.
        scales = [
            np.abs(found[k, k]) + np.abs(found[k, k, k]) + np.minimum(found[k,] ** 2, 1) + 1e-50 for k in range(count)
        ]
        if is_sharp := self.likelihood.has_sharp_guard:
            # A row may say nothing of one predictor and much of another, so each gets an equal share of its L.
            squares = [np.maximum(lengths[k, k], 1e-30) for k in range(count)]
            scales = [_inner(scales, squares) / count / square for square in squares]
        cubic = self.cubic() if is_sharp and inverse.shape[1] <= _MOST_FOR_SHARP else None
        weighted = scales if self.weighted is found else [self.weights * scale for scale in scales]
        ratio = inverse @ self._outer({(k, k): scale for k, scale in enumerate(weighted)})
        # The trace of a high power bounds the largest eigenvalue.
        c = np.einsum("bii->b", np.linalg.matrix_power(ratio, 8))[:, None] ** (1 / 8)
        longest = _inner(scales, [lengths[k, k] for k in range(count)])
        of_fourth = longest * self.likelihood.fourth_bound(self.eta, found, scales) / 2
        trace = longest * self.weights
        mass = longest * (c if cubic is None else trace) * squared_norm(found, 3, scales) + of_fourth
        share = (np.einsum("bn,bn->b", of_fourth, trace) / np.einsum("bn,bn->b", mass, trace))[:, None]
        roots = [np.sqrt(lengths[k, k]) for k in range(count)]
        curvature = _inner(roots, _applied({key: np.abs(found[key]) for key in _keys(count, 2)}, roots, 1))
        matrix = self._outer({(k, k): mass * scale for k, scale in enumerate(weighted)}) / self.likelihood.looseness
        if cubic is not None:
            of_rows, matrix = matrix, matrix + squared_slices(cubic, inverse)
            share = share * ((inverse * of_rows).sum(axis=(1, 2)) / (inverse * matrix).sum(axis=(1, 2)))[:, None]
        return Envelope(self.weights * curvature, curvature, matrix, share, lengths, cubic)


def in_location_and_scale(r: Array, slopes: Sequence[Array], scale: Array) -> Derivatives:
    """Return the derivatives of f(r), r = (y - mean) / scale, in the mean and the log scale. ``slopes`` are f, f', ...

    One that is a times in the mean and b times in the log scale is (-1 / scale)^a (-a - r d/dr)^b f^(a). The operator
    takes the term r^k f^(a + k) to -(a + k) times itself, less the next such term.
    """
    found, powers = {}, [np.ones(1), *itertools.accumulate([r] * (len(slopes) - 1), np.multiply)]
    for a in range(len(slopes)):
        terms, factors = [slopes[a], *map(np.multiply, powers[1:], slopes[a + 1 :])], np.ones(1)
        for b in range(len(terms)):
            total = reduce(np.add, (term if c == 1 else c * term for c, term in zip(factors, terms) if c))
            found[(0,) * a + (1,) * b] = total / (-scale) ** a if a else total
            factors = -np.append((a + np.arange(b + 1)) * factors, 0) - np.append(0, factors)
    return found


def _key(*predictors: int) -> tuple[int, ...]:
    return tuple(sorted(predictors))


@cache
def _keys(count: int, order: int) -> dict[tuple[int, ...], int]:
    """The distinct derivatives of that order in ``count`` predictors, with how often each occurs among them all."""
    return Counter(_key(*key) for key in itertools.product(range(count), repeat=order))


def _inner(left: Sequence[Array], right: Sequence[Array]) -> Array:
    return reduce(np.add, map(np.multiply, left, right))


def _applied(tensor: Mapping[tuple[int, ...], Array], vector: Sequence[Array], times: int) -> list[Array]:
    """Apply each row's symmetric ``tensor`` to its ``vector`` so many ``times`` that a vector is left."""
    keys = _keys(len(vector), times)
    powers = [reduce(np.multiply, [vector[k] for k in key]) for key in keys]
    powers = [power if often == 1 else often * power for power, often in zip(powers, keys.values())]
    return [_inner([tensor[_key(j, *key)] for key in keys], powers) for j in range(len(vector))]


def squared_norm(found: Derivatives, order: int, scales: Sequence[Array]) -> Array:
    """Each row's sum of squares of its derivatives of that order, when predictor k is in units of 1 / sqrt(s_k)."""
    keys = [(key, often) for key, often in _keys(len(scales), order).items() if key in found]
    terms = (often * found[key] ** 2 / reduce(np.multiply, [scales[k] for k in key]) for key, often in keys)
    return reduce(np.add, terms)
