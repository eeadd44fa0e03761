"""What the solver and the tiers need of a log likelihood sum_r w_r l_r(theta).

There are B problems with q parameters each, on n rows. Arrays have the problem first and the row last, and one that all
problems share may have a first axis of 1. The score is U, the observed information is H = -U', and T = U'' holds the
third derivatives. The length of a step d is sqrt(d'Hd).

``by_rows.py`` builds all of this from the derivatives of l_r in its linear predictors. The categories implement it
themselves, which is over twice as fast.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import ClassVar, NamedTuple, Self, cast

import numpy as np

from macv_sm._engine.likelihood.products import half_square
from macv_sm._engine.separation import gains_without_end
from macv_sm._support import Array

PRECISION = 3e-5
"""The most that the last step of a search may move a predictor. The error left is about its square."""

ROUGH_PRECISION = 5e-3
"""A guarded refit may end at a step of this size. Newton's method then has about its square still to go."""

HIGHEST_RATE = 0.9
"""An expansion that may converge more slowly than this is not trusted. The value is empirical."""


class Envelope(NamedTuple):
    """Bounds on the rows' derivatives, from which ``error_bounds.py`` derives the error of a step.

    ``leverage``, (B, n), bounds a row's share of H in any direction. ``curvature``, (B, n), is the most that the slope
    of its unweighted log likelihood changes over a step of length 1. ``matrix``, (B, q, q), is M.
    Only the ``fourth_share`` of it, (B, 1), is needed for the fourth derivatives, and the rest is for the third.
    ``lengths`` may keep a_j'H^-1 a_k for each row and each pair of its predictors, and ``cubic`` T.
    """

    leverage: Array
    curvature: Array
    matrix: Array
    fourth_share: Array | float = 1.0
    lengths: Mapping[tuple[int, ...], Array] = {}
    cubic: Array | None = None


class Newton(NamedTuple):
    """Newton's ``steps`` d without each unit, (B, units, q), and some (B, units) measures of them.

    A unit has the score u and the information H_i. The sizes are the squared lengths of H^-1 u, and of H^-1 H_i times
    that. ``share`` is H_i's share of H in the first direction, up to ``HIGHEST_RATE``. ``nonlinearity`` is m =
    sqrt(d'Md). ``along`` is d times the unit's own terms in SEAL's equation. Only single rows of categories have it.
    """

    steps: Array
    first_size: Array
    second_size: Array
    share: Array
    nonlinearity: Array
    along: Array | None = None


@dataclass(frozen=True)
class RowArrays(ABC):
    """Arrays at one point for each problem. ``log_p`` has the rows' log likelihoods, without their weights."""

    design: Array
    weights: Array
    log_p: Array

    def take(self, pick: Callable[[Array], Array]) -> Self:
        """Keep some of the problems, or of the rows, of every array."""
        held = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{name: pick(values) for name, values in held.items() if isinstance(values, Array)})

    def of_problems(self, chosen: Array | slice) -> Self:
        return self.take(lambda values: some_problems(values, chosen))

    @abstractmethod
    def information(self) -> Array:
        """H, or the part that these rows have in it: (B, q, q)."""


class Point(RowArrays):
    """What the search for a maximum needs."""

    def value(self) -> Array:
        return (self.log_p * self.weights).sum(axis=1)

    @abstractmethod
    def score(self) -> Array:
        """U, (B, q)."""


class SampleTerms(Point):
    """What leave-out needs of all the rows together."""

    @abstractmethod
    def cubic(self) -> Array:
        """T, (B, q, pairs of q), in the order of ``pair_products``."""

    @abstractmethod
    def half_square_by_rows(self, steps: Array) -> Array:
        """T[d, d] / 2 for one problem and (k, q) steps, by a pass over the rows, without forming T."""

    @abstractmethod
    def envelope(self, inverse: Array) -> Envelope:
        """The bounds on the rows' derivatives, given H^-1."""


class UnitTerms(RowArrays):
    """What leave-out needs of each row."""

    def half_cube(self, cubic: Array, steps: Array) -> Array:
        """T[d, d, d] / 2 for one problem's ``cubic`` T, and its (n, q) steps d."""
        return np.einsum("qn,nq->n", half_square(cubic, np.ascontiguousarray(steps.T)), steps)

    def newton_by_row(self, inverse: Array, envelope: Envelope) -> Newton | None:
        """Newton's steps where each row is a unit, if there is a quicker way to them than the general one."""
        return None

    @abstractmethod
    def row_scores(self) -> Array:
        """Each row's score, (B, q, n), without its weight."""

    @abstractmethod
    def score_fall(self, steps: Array, is_quadratic: bool) -> Array:
        """How far each row's weighted score falls over its own step, to first or second order. Both are (B, q, n)."""

    def scored_slope(self, rise: Array) -> Array | float:
        """The most that what the loss sees changes with the row's log likelihood, which may ``rise`` so far."""
        return 1.0


class Local(SampleTerms, UnitTerms):
    """Both, for a likelihood that is a sum over its rows."""

    @abstractmethod
    def scored_after(self, steps: Array) -> Array:
        """What the loss sees of each row after its own step, (B, n)."""


class Likelihood(ABC):
    """A family's likelihood on one sample. ``z`` is (B, p, n), with columns at right angles and a mean square of 1."""

    batch_elements: ClassVar[int] = 1 << 17
    """The most problems times parameters times rows in a batch. NumPy is quickest while its arrays fit the cache."""

    takes_padding: ClassVar[bool] = False
    """Whether z may end in columns of 0, so that candidates of different widths can share a batch."""

    is_concave: ClassVar[bool] = False

    no_gain: ClassVar[float] = 1e-11
    """A long step that gains less than this may be one of a search without end."""

    least_gain: ClassVar[float] = 0.0
    """A search ends at a gain below this, for a family whose supremum at infinity is an ordinary result."""

    roughness: ClassVar[float] = 0.0
    """How far the error of a quadrature may make an uphill step seem to fall."""

    first_radius: ClassVar[float] = 10.0
    """No step moves a predictor further than this, plus twice its present size."""

    guarded_precision: ClassVar[float] = PRECISION
    """The precision of a guarded refit. An outlier's log likelihood can be steep without limit, so it is the full
    one."""

    @abstractmethod
    def design(self, z: Array) -> Array:
        """The columns in the arrangement that ``at`` takes."""

    @abstractmethod
    def start(self, z: Array, weights: Array) -> Array:
        """The (B, q) parameters at which the search starts."""

    @abstractmethod
    def at(self, design: Array, theta: Array, weights: Array) -> Point:
        """The likelihood at the (B, q) parameters ``theta``, with at least its score and information."""

    def expanded_at(self, design: Array, theta: Array, weights: Array) -> Local:
        """The likelihood with its higher derivatives too, which only leave-out needs."""
        return cast(Local, self.at(design, theta, weights))

    @property
    def for_second_attempt(self) -> Self:
        """The same likelihood, with any approximation of its information made exact."""
        return self

    def numbers_per_parameter(self, parameters: int, rows: int) -> int:
        """About the room that one problem takes for each of its parameters."""
        return max(rows, parameters**2 // 8)

    def lower_limits(self, count: int) -> Array:
        """The least value of each of ``count`` parameters."""
        return np.full(count, -np.inf)

    def largest_entries(self, design: Array) -> Array:
        """The most that a step of 1 in each parameter moves a predictor, (B, q)."""
        return np.maximum(design.max(axis=2), -design.min(axis=2))

    def separating_rows(self, design: Array, rows: Array) -> tuple[Array, Array]:
        """Matrices A and C for one problem, such that the masked ``rows`` lose nothing however far the parameters go
        in a direction d with Ad >= 0 and Cd = 0."""
        return np.zeros((0, len(design))), np.eye(len(design))

    def has_no_maximum(self, design: Array, rows: Array, hint: Array) -> bool:
        """Whether one problem's likelihood only gains in some direction, which is likely that of the ``hint``."""
        return gains_without_end(*self.separating_rows(design, rows), hint)

    @abstractmethod
    def directions(self, columns: Array) -> Array:
        """The steps that add one of these combinations of z's columns, (k, p), to a predictor."""

    def as_reported(self, theta: Array) -> Array:
        """The parameters, with any that is searched for on a more convenient scale put on the user's."""
        return theta

    @abstractmethod
    def coefficients(self, theta: Array, to_full: Array) -> Array:
        """A linear map to the coefficients. ``to_full``, (B, columns, p), has z in terms of the full design."""


class ConstantFree(Likelihood):
    """A concave likelihood from which the first column of z, a constant, cancels."""

    takes_padding, is_concave = True, True

    def design(self, z: Array) -> Array:
        return np.ascontiguousarray(z[:, 1:]) if z.shape[1] > 1 else np.zeros(z.shape)

    def start(self, z: Array, weights: Array) -> Array:
        return np.zeros((len(z), max(z.shape[1] - 1, 1)))

    def has_no_maximum(self, design: Array, rows: Array, hint: Array) -> bool:
        """The likelihood is concave, so a long step that gains nothing shows it to be monotone."""
        return not np.ptp(hint @ design[:, rows]) < 0.3

    def directions(self, columns: Array) -> Array:
        return columns[:, 1:]

    def coefficients(self, theta: Array, to_full: Array) -> Array:
        slopes = to_full[:, 1:, 1:]
        return (slopes @ theta[:, : slopes.shape[2], None])[:, :, 0]


def some_problems(values: Array, chosen: Array | slice) -> Array:
    return values if len(values) == 1 else values[chosen]
