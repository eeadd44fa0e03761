"""The steps from an estimate to those without each unit, and the directions that a unit takes with it."""

from dataclasses import dataclass

import numpy as np

from macv_sm._core.bases import LEVERAGE_OF_ONE, Bases
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.rows import Rows
from macv_sm._support import Array

_ELEMENTS = 1 << 20


@dataclass(frozen=True)
class Steps:
    """``values`` is (units, coefficients). The units in ``to_refit`` have at best a rough one, or else NaN.

    ``bases`` is the design, if there is one. ``rough`` counts the units without which there is no fit, and whose
    step is Newton's first. ``copies`` says how many units each stands for, of which the step removes one.
    Without ``bases``, ``lost`` may give the directions among the coefficients that one unit alone carries.
    ``floor`` is a covariance below which the jackknife may not fall, in any direction. ``shortfall`` is added to it.
    """

    values: Array
    to_refit: Array
    bases: Bases | None = None
    rough: int = 0
    copies: Array | None = None
    lost: Array | None = None
    floor: Array | None = None
    shortfall: Array | float = 0.0

    @classmethod
    def of_coordinates(cls, steps: Array, bases: Bases, width: int) -> "Steps":
        return cls(bases.coef(steps, width), np.zeros(len(steps), dtype=bool), bases)


def newton_steps(rows: Rows, z: Array, residual: Array) -> Array:
    """-(I - Z_g'Z_g)^+ Z_g'e_g for each unit g, where Z is orthonormal. For least squares that is exact.

    The pseudo-inverse takes no step in a direction that the unit alone carries, which partials it out.
    """
    leverage = np.einsum("nk,nk->n", z, z)
    if rows.n_units == len(rows):
        return z * np.divide(-residual, 1 - leverage, out=np.zeros(len(z)), where=leverage < LEVERAGE_OF_ONE)[:, None]
    steps, may_lose = np.empty((rows.n_units, z.shape[1])), rows.unit_sums(leverage) > LEVERAGE_OF_ONE
    for size in np.unique(rows.sizes).tolist():
        alike = np.flatnonzero(rows.sizes == size)
        for units in np.array_split(alike, min(1 + len(alike) * size * z.shape[1] // _ELEMENTS, len(alike))):
            places = rows.starts[units, None] + np.arange(size)
            part, e = z[places], residual[places, None]
            turned, is_at_risk = part.swapaxes(1, 2), bool(may_lose[units].any())
            if size < z.shape[1]:
                steps[units] = -(turned @ _solve_rest(part @ turned, e, is_at_risk))[:, :, 0]
            else:
                steps[units] = -_solve_rest(turned @ part, turned @ e, is_at_risk)[:, :, 0]
    return steps


def _solve_rest(shares: Array, right: Array, may_be_singular: bool) -> Array:
    if not may_be_singular:
        return np.linalg.solve(np.eye(shares.shape[1]) - shares, right)
    sizes, axes = np.linalg.eigh(shares)
    inverse = np.divide(1, 1 - sizes, out=np.zeros_like(sizes), where=sizes < LEVERAGE_OF_ONE)
    return axes @ (inverse[:, :, None] * (axes.swapaxes(1, 2) @ right))


def lost_axes(bases: Bases, clusters: Array) -> dict[int, Array]:
    """The directions of the design that one cluster alone carries, by cluster, as orthonormal rows of coordinates."""
    found = {}
    leverage = np.bincount(clusters, np.einsum("nk,nk->n", bases.q, bases.q))
    for cluster in np.flatnonzero(leverage > LEVERAGE_OF_ONE).tolist():
        _, sizes, axes = np.linalg.svd(bases.of_rows(clusters == cluster), full_matrices=False)
        if (is_lost := sizes**2 > LEVERAGE_OF_ONE).any():
            found[cluster] = axes[is_lost]
    return found


def cleaned(directions: Array, bases: Bases) -> Array:
    """Directions among the coefficients, without the rounding error in those that they do not move."""
    sizes = np.zeros(directions.shape[1])
    sizes[bases.union] = np.linalg.norm(bases.r, axis=0)
    moves = np.abs(directions) * sizes
    return np.where(moves > 1e-7 * moves.max(axis=1, keepdims=True), directions, 0.0)


def without_directions(candidate: Candidate, directions: Array, magnitude: Array) -> Candidate:
    """The candidate less one column for each direction, chosen so that the others have full rank."""
    from scipy.linalg import qr

    dropped = qr(directions[:, : len(magnitude)] * magnitude, mode="r", pivoting=True)[1][: len(directions)]
    return candidate._replace(columns=tuple(column for column in candidate.columns if column not in dropped))


def identified(rows: Rows, candidate: Candidate) -> tuple[Candidate, Array]:
    """A collinear candidate brought to full rank, and the directions in which its fit does not change.

    A column that is 0 throughout, as a constant is once centred, is only dropped.
    """
    columns = [k for k in candidate.columns if np.abs(rows.x[:, k]).max() > 1e-13 * rows.magnitude[k]]
    scaled = rows.x[:, columns] / rows.magnitude[columns] / np.sqrt(len(rows))
    _, sizes, axes = np.linalg.svd(scaled, full_matrices=False)
    null = axes[sizes < 1e-12]
    directions = np.zeros((len(null), rows.x.shape[1]))
    directions[:, columns] = np.where(np.abs(null) > 1e-9, null, 0.0) / rows.magnitude[columns]
    candidate = candidate._replace(columns=tuple(columns))
    return without_directions(candidate, directions, rows.magnitude) if len(null) else candidate, directions
