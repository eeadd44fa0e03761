"""Least squares candidates."""

from collections.abc import Sequence
from dataclasses import dataclass

from macv_sm._core.bases import orthonormal_bases, single_bases
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.deletion.refits import fit_each, leave_units_out
from macv_sm._core.deletion.steps import Steps, newton_steps
from macv_sm._core.deletion.tiers import LeaveOut
from macv_sm._core.estimator import Estimator
from macv_sm._core.fits import Fits, HeldOut
from macv_sm._core.schemes.timeline import Origins
from macv_sm._engine.least_squares import (
    fit_least_squares,
    least_squares_covariance,
    least_squares_criteria,
    rolling_forecasts,
)
from macv_sm._support import Array


@dataclass(frozen=True)
class LeastSquares(Estimator):
    via_statsmodels: bool = False

    predicts_linearly = True
    takes_fractions = True

    def fit(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        if self.via_statsmodels:
            return fit_each(self, candidates, self._by_statsmodels, leave_out)
        return fit_least_squares(self.rows, candidates, leave_out is not None)

    def forecasts(self, candidates: Sequence[Candidate], origins: Origins) -> HeldOut | None:
        return None if self.via_statsmodels else rolling_forecasts(self.rows, candidates, origins)

    def _by_statsmodels(self, candidate: Candidate, leave_out: LeaveOut | None) -> Fits:
        from statsmodels.regression.linear_model import WLS

        rows, weights = self.rows, self.rows.root_weights**2
        bases, fits = single_bases(rows, candidate), self.blank_fits(1, leave_out)
        results = WLS(rows.y, bases.q, weights).fit()
        fits.coef = bases.coef(results.params[None], rows.x.shape[1])
        fits.record("ssr", 0, results.ssr)
        fits.gaps = bases.unpredictable(rows) if leave_out else []

        def refit(unit: int) -> Array:
            others = rows.unit != unit
            return bases.q[rows.of_unit(unit)] @ WLS(rows.y[others], bases.q[others], weights[others]).fit().params

        leave_units_out(fits, rows, leave_out, refit)
        return fits

    def gradient(self, candidate: Candidate, coef: Array, weights: Array) -> Array:
        return weights @ self.rows.x

    def covariance(self, candidate: Candidate, coef: Array) -> Array:
        return least_squares_covariance(self.rows, candidate, coef)

    def deletion_steps(self, candidate: Candidate, coef: Array, exact: bool) -> Steps:
        rows, root = self.rows, self.rows.root_weights
        bases = orthonormal_bases(rows, [candidate], root)
        return Steps.of_coordinates(newton_steps(rows, bases.q, (rows.y - rows.x @ coef) * root), bases, len(coef))

    def criteria(self, candidates: Sequence[Candidate], coef: Array, stats: dict[str, Array]) -> dict[str, Array]:
        return least_squares_criteria(self.rows, candidates, stats["ssr"])
