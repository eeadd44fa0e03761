"""The simplex method for many quantile regressions that share their rows and start from one vertex.

A vertex is p rows with zero residual. Every other row has a dual value, q above the fit and q - 1 below,
and the vertex is optimal when the duals that balance them, Z'u = tilt, lie in [q - 1, q]. The tiny ``tilt``
adds tilt'b to the objective, which picks one solution among ties by the design alone.
"""

from dataclasses import dataclass

import numpy as np

from macv_sm._core.bases import solve_each
from macv_sm._support import Array

_SMALLEST_PIVOT = 1e-9
_REFRESH_EVERY = 16


@dataclass(frozen=True)
class Vertices:
    """For each of M problems: its ``basis`` (M, p), its rows' ``duals`` (M, K), and whether it ``ended``."""

    basis: Array
    duals: Array
    ended: Array


def inverses(z: Array, basis: Array) -> Array:
    return solve_each(z[basis], np.broadcast_to(np.eye(z.shape[1]), (len(basis), z.shape[1], z.shape[1])))


def violations(inverse: Array, balance: Array, in_sample: Array, q: float, slack: float) -> tuple[Array, Array, Array]:
    """How far each basic dual is out of bounds, whether upwards, and the lengths of the edges."""
    basic = np.einsum("mkp,mk->mp", inverse, balance)
    above, below = basic - q * in_sample, (q - 1) * in_sample - basic
    lengths = np.sqrt(np.einsum("mkp,mkp->mp", inverse, inverse))
    return np.maximum(above, below) - slack * lengths, above > below, lengths


def pivot(
    z: Array, y: Array, q: float, basis: Array, duals: Array, present: Array, rest: Array, slack: float
) -> Vertices:
    """Pivot each problem to its optimum over the K rows ``z``, whose responses ``y`` have no ties.

    ``present`` (M, K) is False for left-out rows. ``rest`` (M, p) is the tilt less z'u over all other rows.
    """
    count, size = len(present), z.shape[1]
    result = Vertices(np.tile(basis, (count, 1)), duals * present, np.zeros(count, dtype=bool))
    active = np.arange(count)
    inverse = np.tile(inverses(z, basis[None]), (count, 1, 1))
    residual = np.tile(y - z @ (inverse[0] @ y[basis]), (count, 1))
    basis, duals = result.basis.copy(), result.duals.copy()
    for iteration in range(1, 200 + 60 * size):
        if iteration % _REFRESH_EVERY == 0:
            inverse = inverses(z, basis)
            residual = y - np.einsum("mkp,mp->mk", inverse, y[basis]) @ z.T
        each = np.arange(len(active))
        excess, upward, lengths = violations(inverse, rest - duals @ z, present[each[:, None], basis], q, slack)
        leaving = np.argmax(excess / lengths, axis=1)
        going = excess[each, leaving] > 0
        if not going.all():
            done = active[~going]
            result.basis[done], result.duals[done], result.ended[done] = basis[~going], duals[~going], True
            if not going.any():
                break
            active, basis, duals, present, rest, inverse, residual, excess, upward, lengths, leaving = (
                values[going]
                for values in (
                    active,
                    basis,
                    duals,
                    present,
                    rest,
                    inverse,
                    residual,
                    excess,
                    upward,
                    lengths,
                    leaving,
                )
            )
            each = np.arange(len(active))

        # Along the edge the slope starts negative, and rises by |speed| at each row that is crossed.
        up, edge = upward[each, leaving], inverse[each, :, leaving]
        speed = (np.where(up, -1.0, 1.0)[:, None] * edge) @ z.T
        nearing = np.sign(duals) * speed > max(_SMALLEST_PIVOT, 10 * slack) * lengths[each, leaving, None]
        distance = np.where(nearing, residual / speed, np.inf)
        order = np.argsort(distance, axis=1)
        gained = np.cumsum(np.take_along_axis(np.abs(speed) * nearing, order, axis=1), axis=1)
        stop = np.argmax(gained >= excess[each, leaving, None], axis=1)
        entering, bounded = order[each, stop], gained[:, -1] >= excess[each, leaving]
        length = distance[each, entering]

        crossed = distance < length[:, None]
        duals = np.where(crossed, 2 * q - 1 - duals, duals)
        left = basis[each, leaving]
        duals[each, left] = np.where(up, q, q - 1) * present[each, left]
        duals[each, entering], basis[each, leaving] = 0.0, entering
        residual -= length[:, None] * speed
        row = np.einsum("mk,mkp->mp", z[entering], inverse)
        edge = edge / row[each, leaving, None]
        inverse -= edge[:, :, None] * row[:, None, :]
        inverse[each, :, leaving] = edge
        if not bounded.all():  # the optimum lies past these rows
            active, basis, duals, present, rest, inverse, residual = (
                values[bounded] for values in (active, basis, duals, present, rest, inverse, residual)
            )
            if not len(active):
                break
    return result
