"""Orthonormal coordinates for a block of candidates, from one QR factorisation of their columns.

With X = QR for the union of the columns, a candidate spans Q E, where E comes from the small QR of its
columns of R. Every large product then uses the one Q, and no solve squares a condition number.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.fits import COLLINEAR, TOO_WIDE, UNPREDICTABLE, FitFailed
from macv_sm._core.progress import interruptible
from macv_sm._core.rows import Rows
from macv_sm._support import Array

# The least singular value of columns scaled to length 1. Exact collinearity gives about 1e-16, and a raw
# cubic in four calendar years 1e-11.
_RANK_TOLERANCE = 1e-13
LEVERAGE_OF_ONE = 1 - 1e-10
_STRETCH = 1 << 13


@dataclass(frozen=True)
class Bases:
    """For B candidates, K coordinates, at most p columns each and P columns in all.

    q (rows, K), r (K, P), axes (B, K, p) and to_coef (B, P, K); ``axes`` is 0 past a candidate's width.
    The coordinates of a second predictor begin at ``second``, and are at right angles only among themselves.
    """

    union: Array
    q: Array
    r: Array
    axes: Array
    to_coef: Array
    widths: Array
    failures: list[str]
    nested: bool
    second: int | None = None

    def beside(self, other: "Bases") -> "Bases":
        """Return these bases with the ``other`` ones as those of a second predictor."""
        pairs = ((one.r, one.axes, one.to_coef) for one in (self, other))
        r, axes, to_coef = map(_on_diagonal, *pairs)
        failures = [ours or theirs for ours, theirs in zip(self.failures, other.failures)]
        union, q, widths = np.append(self.union, other.union), np.hstack([self.q, other.q]), self.widths + other.widths
        return Bases(union, q, r, axes, to_coef, widths, failures, False, self.q.shape[1])

    def of_rows(self, rows: Array | slice) -> Array:
        """Return those rows of q, with a row for each of their predictors."""
        q = self.q[rows]
        return q if self.second is None else _on_diagonal(q[:, : self.second], q[:, self.second :])

    def select(self, chosen: Array) -> "Bases":
        return replace(
            self,
            axes=self.axes[chosen],
            to_coef=self.to_coef[chosen],
            widths=self.widths[chosen],
            failures=[self.failures[position] for position in chosen],
        )

    @property
    def good(self) -> Array:
        return np.flatnonzero([not failure for failure in self.failures])

    @property
    def projectors(self) -> Array:
        return self.axes @ self.axes.swapaxes(1, 2)

    def design(self, position: int) -> Array:
        """One candidate's orthonormal design."""
        return self.q @ self.axes[position, :, : self.widths[position]]

    def fitted(self, values: Array) -> Array:
        """Each candidate's least squares fit to the rows' ``values``, as (B, K) coordinates."""
        return self.projectors @ (values @ self.q)

    def residuals(self, values: Array) -> Array:
        return values - self.fitted(values) @ self.q.T

    def coef(self, coordinates: Array, width: int) -> Array:
        """(B, K) coordinates as coefficients on a full design of ``width`` columns. One candidate may have many."""
        coef = np.zeros((len(coordinates), width))
        if len(self.to_coef) == 1 < len(coordinates):
            coef[:, self.union] = coordinates @ self.to_coef[0].T
        else:
            coef[:, self.union] = (self.to_coef @ coordinates[:, :, None])[:, :, 0]
        return coef

    def coordinates(self, coef: Array) -> Array:
        return coef[:, self.union] @ self.r.T

    def coef_covariance(self, covariance: Array, width: int) -> Array:
        """The first candidate's covariance in coordinates, as one of coefficients."""
        return among_all(self.to_coef[0] @ covariance @ self.to_coef[0].T, self.union, width)

    def unpredictable(self, rows: Rows) -> list[tuple[int, int, str]]:
        """The (candidate, unit) pairs where the unit alone carries a direction of the design."""
        gaps = []
        total_leverage = rows.unit_sums(np.einsum("nk,nk->n", self.q, self.q))
        for unit in np.flatnonzero(total_leverage > LEVERAGE_OF_ONE).tolist():
            unit_rows = self.of_rows(rows.of_unit(unit))
            largest = np.linalg.eigvalsh(self.axes.swapaxes(1, 2) @ (unit_rows.T @ unit_rows) @ self.axes)[:, -1]
            gaps += [
                (int(position), int(unit), UNPREDICTABLE) for position in np.flatnonzero(largest > LEVERAGE_OF_ONE)
            ]
        return gaps


def _on_diagonal(first: Array, second: Array) -> Array:
    """Return the block diagonal matrix of two, or of each pair in two stacks."""
    rows, columns = first.shape[-2:]
    found = np.zeros((*first.shape[:-2], rows + second.shape[-2], columns + second.shape[-1]))
    found[..., :rows, :columns], found[..., rows:, columns:] = first, second
    return found


def bases_after_constant(rows: Rows, candidates: Sequence[Candidate]) -> Bases:
    """The bases with a constant before the full design's columns, for a model in which something else stands for it."""
    rows = replace(rows, x=np.column_stack([np.ones(len(rows)), rows.x]), magnitude=np.append(1.0, rows.magnitude))
    return orthonormal_bases(rows, [one._replace(columns=(0, *(k + 1 for k in one.columns))) for one in candidates])


def orthonormal_bases(rows: Rows, candidates: Sequence[Candidate], row_scale: Array | None = None) -> Bases:
    """``row_scale`` multiplies the rows first, as for weighted least squares."""
    column_lists = [candidate.columns for candidate in candidates]
    union = np.array(
        list(dict.fromkeys(column for columns in sorted(column_lists, key=len) for column in columns)), int
    )
    typical = np.sqrt(len(rows) if row_scale is None else row_scale @ row_scale)
    lengths = np.where(rows.magnitude[union] > 0, rows.magnitude[union], 1.0) * typical
    q, r = _factorised(rows.x, union, lengths, row_scale)
    # A positive diagonal makes the coordinates the same for any order of the rows.
    signs = np.where(np.diag(r) < 0, -1.0, 1.0)
    q *= signs
    r *= signs[:, None]

    position = {column: place for place, column in enumerate(union.tolist())}
    widths = np.array([len(columns) for columns in column_lists])
    most = max(1, min(widths.max(), len(r)))
    chosen = np.zeros((len(candidates), most), dtype=int)
    live = np.arange(most) < widths[:, None]
    chosen[live] = [place for columns in column_lists for place in sorted(map(position.__getitem__, columns))[:most]]
    nested = bool(((chosen == np.arange(most)) | ~live).all())
    if not len(union):
        empty = np.zeros((len(candidates), 0, most))
        return Bases(union, q, r, empty, empty[:, :, :0], widths, [COLLINEAR] * len(candidates), nested)
    if nested:  # the union's own factorisation serves them all
        axes, triangle = np.eye(len(r), most)[None], r[None, :most, :most]
    else:
        axes, triangle = qr(r.T[chosen].swapaxes(1, 2) * live[:, None, :])
    diagonal = np.einsum("bkk->bk", triangle)
    tiny = np.abs(diagonal) < _RANK_TOLERANCE
    inverse = np.linalg.inv(triangle + tiny[:, :, None] * np.eye(most)) * live[:, None, :]
    axes = axes * live[:, None, :]
    collinear = (tiny & live).any(axis=1) | ~(np.abs(inverse).max(axis=(1, 2)) < 1 / _RANK_TOLERANCE)

    to_coef = np.zeros((len(candidates), len(union), len(r)))
    to_coef[np.nonzero(live)[0], chosen[live]] = (inverse @ axes.swapaxes(1, 2))[live]
    failures = [
        TOO_WIDE if width >= len(rows) else COLLINEAR if bad or not width else ""
        for width, bad in zip(widths.tolist(), collinear.tolist())
    ]
    return Bases(union, q, r * lengths, axes, to_coef / lengths[:, None], widths, failures, nested)


def qr(matrices: Array) -> tuple[Array, Array]:
    return interruptible(lambda: np.linalg.qr(matrices), 4 * matrices.size * matrices.shape[-1])


def _factorised(full_design: Array, union: Array, lengths: Array, row_scale: Array | None) -> tuple[Array, Array]:
    """The QR of the scaled columns. A tall one goes in stretches that fit the cache, and then their triangles."""

    def of_rows(part: slice) -> tuple[Array, Array]:
        x = full_design[part, union] / lengths
        return qr(x if row_scale is None else x * row_scale[part, None])

    count, width = len(full_design) // max(_STRETCH, 16 * len(union)), len(union)
    if count < 4 or not width:
        return of_rows(slice(None))
    parts = [slice(len(full_design) * k // count, len(full_design) * (k + 1) // count) for k in range(count)]
    q, triangles = np.empty((len(full_design), width)), np.empty((count, width, width))
    for part, triangle in zip(parts, triangles):
        q[part], triangle[:] = of_rows(part)
    turns, r = qr(triangles.reshape(-1, width))
    for part, turn in zip(parts, turns.reshape(triangles.shape)):
        q[part] = q[part] @ turn
    return q, r


def single_bases(rows: Rows, candidate: Candidate, row_scale: Array | None = None) -> Bases:
    """The bases of one candidate, which fails if it lacks full rank."""
    bases = orthonormal_bases(rows, [candidate], row_scale)
    if bases.failures[0]:
        raise FitFailed(bases.failures[0])
    return bases


def restricted_inverse(matrices: Array, axes: Array) -> Array:
    """E (E'ME)^-1 E' for each matrix M: its inverse within the candidate's own span. NaN if singular."""
    transposed = axes.swapaxes(1, 2)
    small = transposed @ matrices @ axes
    diagonal = np.einsum("bkk->bk", small)
    diagonal += ~axes.any(axis=1)  # ones where a narrower candidate is padded
    return axes @ solve_each(small, transposed)


def solve_each(matrices: Array, right: Array) -> Array:
    """A batched solve in which a singular matrix gives NaN and does not stop the others."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        singular = ~np.isfinite(np.linalg.slogdet(matrices)[1])
        solution = np.linalg.solve(np.where(singular[..., None, None], np.eye(matrices.shape[-1]), matrices), right)
        solution[singular] = np.nan
        return solution


def invert_each(matrices: Array) -> Array:
    return solve_each(matrices, np.broadcast_to(np.eye(matrices.shape[-1]), matrices.shape))


def dot_each(left: Array, right: Array) -> Array:
    return np.einsum("bk,bk->b", left, right)


def among_all(covariance: Array, places: Array, size: int) -> Array:
    """Return the covariance of all ``size`` parameters, which is 0 outside those ``places``."""
    whole = np.zeros((size, size))
    whole[np.ix_(places, places)] = covariance
    return whole


def added_span(values: Array, beside: Array | None = None) -> Array:
    """An orthonormal basis of what ``values`` add to the orthonormal ``beside``."""
    values = values / np.maximum(np.linalg.norm(values, axis=0), 1e-300)
    if beside is not None:
        values = values - beside @ (beside.T @ values)
    vectors, sizes, _ = np.linalg.svd(values, full_matrices=False)
    return vectors[:, sizes > 1e-10]
