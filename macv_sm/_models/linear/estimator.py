"""Least squares, with leave-out predictions in closed form."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from macv_sm._core.bases import Bases, orthonormal_bases, solve_each
from macv_sm._core.estimator import Candidate, Estimator, Fits, LeaveOut, largest_model_scale
from macv_sm._core.rows import Rows
from macv_sm._models.index.panels import make_panels, scatter
from macv_sm._models.index.sandwich import cluster_correction
from macv_sm._support import Array, quiet

_ELEMENTS = 1 << 18


def _root_weights(rows: Rows) -> Array:
    return np.ones(len(rows)) if rows.total_weights is None else np.sqrt(rows.total_weights)


def fit_least_squares(rows: Rows, candidates: Sequence[Candidate], leave_out: bool) -> Fits:
    root = _root_weights(rows)
    bases = orthonormal_bases(rows, candidates, root)
    fits = Fits.blank(len(candidates), rows.x.shape[1], None)
    fits.failures = list(bases.failures)
    coordinates = bases.projectors @ (rows.y * root @ bases.q)
    residuals = rows.y * root - coordinates @ bases.q.T
    fits.coef = bases.coef(coordinates, rows.x.shape[1])
    fits.stats["ssr"] = np.einsum("bn,bn->b", residuals, residuals)
    if leave_out:
        fits.gaps = bases.unpredictable(rows)
        by_row = rows.n_units == len(rows)
        errors = residuals / (1 - _leverages(bases)) if by_row else _unit_errors(rows, bases, residuals)
        fits.leave_out = rows.y - errors / root
    return fits


def _leverages(bases: Bases) -> Array:
    if bases.nested:
        return np.cumsum(bases.q**2, axis=1).T[np.clip(bases.widths, 1, bases.q.shape[1]) - 1]
    count, size, most = bases.axes.shape
    axes = bases.axes.swapaxes(1, 2).reshape(-1, size)
    step, leverages = max(64, _ELEMENTS // len(axes)), np.empty((count, len(bases.q)))
    for start in range(0, len(bases.q), step):
        own = (axes @ bases.q[start : start + step].T).reshape(count, most, -1)
        leverages[:, start : start + step] = np.einsum("bpn,bpn->bn", own, own)
    return leverages


def _unit_errors(rows: Rows, bases: Bases, residuals: Array) -> Array:
    """(I - Z Z')^-1 e for each unit's rows Z, solved in the smaller of its rows and its columns."""
    errors = np.empty_like(residuals)
    count, _, most = bases.axes.shape
    for panel in make_panels(rows, bases.q, max(256, _ELEMENTS // (count * most))):
        visits, units = panel.y.shape
        z = (panel.q.T.reshape(units * visits, -1) @ bases.axes).reshape(count, units, visits, most)
        e = (residuals[:, panel.rows] * panel.real).swapaxes(1, 2)[..., None]
        if visits <= most:
            solved = solve_each(np.eye(visits) - z @ z.swapaxes(2, 3), e)
        else:
            solved = e + z @ solve_each(np.eye(most) - z.swapaxes(2, 3) @ z, z.swapaxes(2, 3) @ e)
        scatter(panel, solved[..., 0].swapaxes(1, 2), errors)
    return errors


def least_squares_covariance(rows: Rows, candidate: Candidate, coef: Array) -> Array:
    """HC1, or its clustered form."""
    root = _root_weights(rows)
    bases = orthonormal_bases(rows, [candidate], root)
    scores = rows.unit_sums(bases.q * ((rows.y - rows.x @ coef) * root)[:, None])
    correction = cluster_correction(len(rows), rows.n_units, len(candidate.columns))
    return bases.coef_covariance(correction * scores.T @ scores, len(coef))


def gaussian_criteria(log_likelihood: Array, spent: Array, rows: float) -> dict[str, Array]:
    return {"aic": 2 * spent - 2 * log_likelihood, "bic": np.log(rows) * spent - 2 * log_likelihood}


def gaussian_log_likelihood(squares: Array, rows: float) -> Array:
    return -rows / 2 * (np.log(2 * np.pi * squares / rows) + 1)


@dataclass(frozen=True)
class LeastSquares(Estimator):
    via_statsmodels: bool = False

    def fit(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        fits = fit_least_squares(self.rows, candidates, leave_out is not None)
        if self.via_statsmodels:
            for at in np.flatnonzero(fits.good).tolist():
                self._refit_with_statsmodels(candidates[at], fits, at)
        return fits

    def _refit_with_statsmodels(self, candidate: Candidate, fits: Fits, at: int) -> None:
        from statsmodels.regression.linear_model import WLS

        rows, weights = self.rows, _root_weights(self.rows) ** 2
        bases = orthonormal_bases(rows, [candidate])
        with quiet():
            fits.coef[at] = bases.coef(WLS(rows.y, bases.q, weights).fit().params[None], rows.x.shape[1])[0]
            for unit in range(rows.n_units if fits.leave_out is not None else 0):
                others, own = rows.unit != unit, rows.of_unit(unit)
                params = WLS(rows.y[others], bases.q[others], weights[others]).fit().params
                assert fits.leave_out is not None
                fits.leave_out[at, own] = bases.q[own] @ params

    def covariance(self, candidate: Candidate, coef: Array) -> Array:
        return least_squares_covariance(self.rows, candidate, coef)

    def criteria(self, candidates: Sequence[Candidate], coef: Array, stats: dict[str, Array]) -> dict[str, Array]:
        rows, squares = self.rows, stats["ssr"]
        widths = np.array([len(candidate.columns) for candidate in candidates])
        log_likelihood = gaussian_log_likelihood(squares, rows.total)
        if rows.weights is not None:
            log_likelihood += np.sum(np.log(rows.weights) * (1 if rows.counts is None else rows.counts)) / 2
        mallows = squares + 2 * largest_model_scale(rows, candidates, squares) * widths
        return {**gaussian_criteria(log_likelihood, widths, rows.total), "mallows": mallows}
