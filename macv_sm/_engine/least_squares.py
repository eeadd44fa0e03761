"""Least squares for a block of candidates, with held-out predictions that need no refit.

By the Woodbury identity, the fit without a unit leaves it the residuals (I - ZZ')^-1 e, where e are its residuals and Z
its rows of the orthonormal design. For one row of leverage h that is the PRESS residual e / (1 - h).

At the origins of a rolling forecast, the fits come from updating the triangular factor R of the QR of [X y]. New rows
are stacked under R and reflected away, and the coefficients solve R_xx b = R_xy. A window is never downdated, which
would lose digits. Times are cut into runs as long as the window, and each window joins the end of one run to the start
of the next.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from macv_sm._core.bases import Bases, dot_each, invert_each, orthonormal_bases, solve_each
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.deletion.covariance import sandwich
from macv_sm._core.estimator import largest_model_scale
from macv_sm._core.fits import TOO_WIDE, Fits, HeldOut
from macv_sm._core.information import information_criteria
from macv_sm._core.rows import Rows
from macv_sm._core.schemes.timeline import Origins
from macv_sm._engine.estimating.unit_arrays import make_chunks, scatter
from macv_sm._support import Array, slices

# Empirical: about how many numbers the arrays of one batch hold.
_ELEMENTS = 1 << 18
# Empirical: for columns of magnitude 1, a smaller pivot is 0 but for rounding.
_RANK_TOLERANCE = 1e-12
# Empirical: about how many numbers the arrays of one batch of origins hold.
_ORIGIN_ELEMENTS = 1 << 20


def fit_least_squares(rows: Rows, candidates: Sequence[Candidate], leave_out: bool) -> Fits:
    root = rows.root_weights
    bases = orthonormal_bases(rows, candidates, root)
    coordinates = bases.fitted(rows.y * root)
    residuals = rows.y * root - coordinates @ bases.q.T
    fits = Fits(bases.coef(coordinates, rows.x.shape[1]), list(bases.failures), {"ssr": dot_each(residuals, residuals)})
    if leave_out:
        fits.gaps = bases.unpredictable(rows)
        by_row = rows.n_units == len(rows)
        errors = residuals / (1 - leverages(bases)) if by_row else _unit_errors(rows, bases, residuals)
        fits.leave_out = rows.y - errors / root
    return fits


def leverages(bases: Bases) -> Array:
    if bases.nested:
        return np.cumsum(bases.q**2, axis=1).T[np.clip(bases.widths, 1, bases.q.shape[1]) - 1]
    count, size, most = bases.axes.shape
    axes = bases.axes.swapaxes(1, 2).reshape(-1, size)
    found = np.empty((count, len(bases.q)))
    for part in slices(len(bases.q), max(64, _ELEMENTS // len(axes))):
        rotated = (axes @ bases.q[part].T).reshape(count, most, -1)
        found[:, part] = np.einsum("bpn,bpn->bn", rotated, rotated)
    return found


def _unit_errors(rows: Rows, bases: Bases, residuals: Array) -> Array:
    """Return (I - ZZ')^-1 e for each unit."""
    errors = np.empty_like(residuals)
    count, _, most = bases.axes.shape
    for chunk in make_chunks(rows, bases.q, max(256, _ELEMENTS // (count * most))):
        visits, units = chunk.y.shape
        z = (chunk.q.T.reshape(units * visits, -1) @ bases.axes).reshape(count, units, visits, most)
        e = (residuals[:, chunk.rows] * chunk.real).swapaxes(1, 2)[..., None]
        scatter(chunk, deleted_residuals(z, e)[..., 0].swapaxes(1, 2), errors)
    return errors


def deleted_residuals(z: Array, e: Array) -> Array:
    """Return (I - ZZ')^-1 e for stacks of matrices, solved in the smaller of Z's rows and its columns."""
    (rows, columns), transposed = z.shape[-2:], z.swapaxes(-1, -2)
    if rows <= columns:
        rest = np.eye(rows) - z @ transposed
        return invert_each(rest) @ e if e.shape[-1] > rows else solve_each(rest, e)
    return e + z @ solve_each(np.eye(columns) - transposed @ z, transposed @ e)


def least_squares_covariance(rows: Rows, candidate: Candidate, coef: Array) -> Array:
    """HC1, or its clustered form."""
    root = rows.root_weights
    bases = orthonormal_bases(rows, [candidate], root)
    influence = rows.unit_sums(bases.q * ((rows.y - rows.x @ coef) * root)[:, None])
    return bases.coef_covariance(sandwich(rows, influence, len(candidate.columns)), len(coef))


def least_squares_criteria(
    rows: Rows, candidates: Sequence[Candidate], squares: Array, absorbed: int = 0
) -> dict[str, Array]:
    """Return information criteria and Mallows' Cp from sums of ``squares``, counting the ``absorbed`` effects."""
    spent = np.array([len(candidate.columns) for candidate in candidates]) + absorbed
    log_likelihood = gaussian_log_likelihood(squares, rows.total)
    if rows.weights is not None:
        log_likelihood += np.sum(np.log(rows.weights) * (1 if rows.counts is None else rows.counts)) / 2
    scale = largest_model_scale(rows, candidates, squares, absorbed)
    return {**information_criteria(log_likelihood, spent, rows.total, True), "mallows": squares + 2 * scale * spent}


def gaussian_log_likelihood(squares: Array, rows: float) -> Array:
    return -rows / 2 * (np.log(2 * np.pi * squares / rows) + 1)


def rolling_forecasts(rows: Rows, candidates: Sequence[Candidate], origins: Origins) -> HeldOut:
    timeline, found = origins.timeline, HeldOut.blank(len(candidates), len(rows))
    union = sorted({column for candidate in candidates for column in candidate.columns})
    order, root = np.argsort(timeline.times, kind="stable"), rows.root_weights
    x = rows.x[:, union][order] / np.where(rows.magnitude[union] > 0, rows.magnitude[union], 1.0)
    starts = np.searchsorted(timeline.times[order], np.arange(timeline.count + 1))
    triangles = _triangles(np.column_stack([x, rows.y[order]]) * root[order, None], starts, origins.window)
    first = timeline.least - 1
    for _ in range(first - timeline.horizon):
        next(triangles)
    weight, step = np.append(0, np.cumsum(root[order] ** 2)), max(1, _ORIGIN_ELEMENTS // (len(union) + 1) ** 2)
    for begin in range(first, timeline.count, step):
        times = np.arange(begin, min(begin + step, timeline.count))
        end = times - timeline.horizon + 1
        trained = starts[[end * 0 if origins.window is None else np.maximum(end - origins.window, 0), end]]
        stacked = np.array([next(triangles) for _ in times]) / np.sqrt(np.diff(weight[trained].T))[:, :, None]
        tested = slice(starts[times[0]], starts[times[-1] + 1])
        test, origin = order[tested], timeline.times[order[tested]] - begin
        for position, candidate in enumerate(candidates):
            columns = np.searchsorted(union, candidate.columns)
            coef, idle = _solved(stacked[:, :, [*columns, -1]])
            found.predictions[position, test] = np.einsum("np,np->n", x[tested][:, columns], coef[origin])
            found.blind[position, test] = np.abs(np.einsum("np,np->n", x[tested][:, columns], idle[origin])) > 1e-8
            if (is_short := (trained[1] - trained[0] <= len(columns))[origin]).any():
                found.blind[position, test[is_short]] = False
                found.failures.append((position, test[is_short], TOO_WIDE))
    found.predictions[found.blind] = np.nan
    return found


def _joined(triangle: Array, more: Array) -> Array:
    from scipy.linalg.lapack import dtpqrt

    return dtpqrt(0, min(len(triangle), 8), triangle, more)[0]


def _triangles(values: Array, starts: Array, window: int | None) -> Iterator[Array]:
    """Yield, for each time, the factor of the rows up to it that are in the window."""
    empty, tails = np.zeros((values.shape[1],) * 2), []
    head = empty
    for time in range(len(starts) - 1):
        if window is not None and time and time % window == 0:
            head, tails = empty, [empty]
            for earlier in range(time - 1, time - window, -1):
                tails.append(_joined(tails[-1], values[starts[earlier] : starts[earlier + 1]]))
        head = _joined(head, values[starts[time] : starts[time + 1]])
        yield _joined(head, tails.pop()) if tails else head


def _solved(systems: Array) -> tuple[Array, Array]:
    """Return the coefficients of (origins, rows, columns and y), and a generic direction that they leave open."""
    triangles = np.asarray(np.linalg.qr(systems, mode="r"))[:, : systems.shape[2] - 1]
    left, right = triangles[:, :, :-1], triangles[:, :, -1:]
    is_full = np.abs(np.einsum("tpp->tp", left)).min(axis=1) > _RANK_TOLERANCE
    coef, idle = np.zeros((2, *left.shape[:2]))
    coef[is_full] = np.linalg.solve(left[is_full], right[is_full])[:, :, 0]
    if not is_full.all():
        before, sizes, after = np.linalg.svd(left[~is_full])
        is_open = sizes <= _RANK_TOLERANCE
        along = np.einsum("tpk,tp->tk", before, right[~is_full, :, 0]) / np.where(is_open, np.inf, sizes)
        coef[~is_full] = np.einsum("tk,tkp->tp", along, after)
        idle[~is_full] = np.einsum("tk,tkp->tp", is_open * np.sqrt(np.arange(left.shape[1]) + np.pi), after)
    return coef, idle
