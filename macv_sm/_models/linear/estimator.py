"""Least squares candidates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from macv_sm._core.bases import orthonormal_bases
from macv_sm._core.candidates import Candidate
from macv_sm._core.estimator import Estimator, LeaveOut, largest_model_scale
from macv_sm._core.fits import Fits
from macv_sm._engine.least_squares import (
    fit_least_squares,
    gaussian_criteria,
    gaussian_log_likelihood,
    least_squares_covariance,
    root_weights,
)
from macv_sm._support import Array, quiet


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

        rows, weights = self.rows, root_weights(self.rows) ** 2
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
