"""Candidates that get Firth's fit where their likelihood is monotone, with or without some unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.deletion.tiers import LeaveOut
from macv_sm._core.fits import FIRTH, Fits
from macv_sm._core.matrix import with_firth_where_separated
from macv_sm._engine.likelihood.firth import FirthBatch
from macv_sm._engine.likelihood.jeffreys import Jeffreys
from macv_sm._engine.likelihood.leave_out import Batch
from macv_sm._families.likelihood.estimator import LikelihoodEstimator
from macv_sm._support import Array


@dataclass(frozen=True)
class FirthEstimator(LikelihoodEstimator):
    """If it is ``by_firth``, its ``likelihood`` must be a ``Jeffreys``."""

    takes_firth = True

    def batch_kind(self, candidate: Candidate) -> type[Batch]:
        return FirthBatch

    def record(self, fits: Fits, chosen: Array, batch: Batch) -> None:
        super().record(fits, chosen, batch)
        if self.by_firth:
            fits.record(FIRTH, chosen, 1.0)

    def fit_alike(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        """Fit them all with the penalty, or all without."""
        return super().fit(candidates, leave_out)

    def fit(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        fits = self.fit_alike(candidates, leave_out)
        return fits if self.by_firth else with_firth_where_separated(self, candidates, leave_out, fits)

    def pseudo_events(self, candidate: Candidate) -> tuple[Array, Array]:
        batch, to_coef = self.single_fit(self.bases([candidate]), candidate)
        pull, covariance = cast(Jeffreys, batch.likelihood).pseudo_events(batch.design, batch.theta, batch.weights)
        return pull @ to_coef, to_coef.T @ covariance @ to_coef
