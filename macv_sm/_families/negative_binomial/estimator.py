"""Candidates that each estimate alpha, and the one alpha under which all are scored."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from macv_sm._core.bases import Bases, orthonormal_bases
from macv_sm._core.candidates import search
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.candidates.screening import screened
from macv_sm._core.deletion.refits import fit_at_full_rank
from macv_sm._core.deletion.steps import Steps
from macv_sm._core.deletion.tiers import Accuracy, LeaveOut
from macv_sm._core.estimator import Estimator
from macv_sm._core.fits import FitFailed, Fits
from macv_sm._core.rows import Rows
from macv_sm._engine.estimating.deletion import deletion_steps, is_too_wide
from macv_sm._engine.estimating.equations import Equations, build_equations
from macv_sm._engine.estimating.problems import REASONS
from macv_sm._engine.estimating.solve import fit_all
from macv_sm._engine.likelihood.leave_out import Batch
from macv_sm._families.estimator import GlmEstimator
from macv_sm._families.families import negative_binomial
from macv_sm._families.likelihood.estimator import LikelihoodEstimator
from macv_sm._families.negative_binomial.likelihood import NegativeBinomial, ml_alpha
from macv_sm._families.negative_binomial.peaks import CountBatch
from macv_sm._inputs.prepared import Prepared
from macv_sm._process import one_blas_thread, quiet
from macv_sm._study.widest import widest_terms
from macv_sm._support import Array
from macv_sm.exceptions import FitError

_MOST_STAND_INS, _START_PRECISION = 64, 1e-2
# Empirically the bound on the error of Newton's step is mostly over this many times the error, where a GLM's is sharp.
_ALLOWANCE_FOR_MEAN = 3


def _equations_at(rows: Rows, bases: Bases, alpha: float) -> Equations:
    return build_equations(rows, bases, negative_binomial(alpha).rows)


@dataclass(frozen=True)
class _JointFits(LikelihoodEstimator):
    """The coefficients and alpha together. Alpha moves no mean by itself, so it is a statistic and no coefficient."""

    grouped: bool

    def batch_kind(self, candidate: Candidate) -> type[Batch]:
        return CountBatch

    def likelihood(self, candidate: Candidate) -> NegativeBinomial:
        return NegativeBinomial(self.rows)

    @property
    def is_clustered(self) -> bool:
        return self.grouped or self.rows.cluster is not None

    def before_fitting(self, candidates: Sequence[Candidate], bases: Bases, fits: Fits) -> Array:
        """The Poisson fit gives the start, and separates exactly when this one does."""
        guesses, good = np.zeros(bases.axes.shape[:2]), np.flatnonzero(fits.good)
        fits.record("alpha", good, np.nan)
        if len(good):
            poisson = fit_all(_equations_at(self.rows, bases.select(good), 0.0), precision=_START_PRECISION)
            guesses[good] = poisson.coordinates
            for position, failure in zip(good.tolist(), poisson.failure.tolist()):
                fits.failures[position] = REASONS[failure]
        return guesses

    def record(self, fits: Fits, chosen: Array, batch: Batch) -> None:
        assert isinstance(batch, CountBatch)
        fits.record("alpha", chosen, batch.likelihood.alpha(batch.theta[:, -1]))

    def accuracy(self, leave_out: LeaveOut, batch: Batch, widths: Array) -> Accuracy | None:
        assert isinstance(batch, CountBatch)
        residuals = np.sqrt(np.mean((self.rows.y - batch.means) ** 2, axis=1))
        found = leave_out.accuracy(self.rows.spread, residuals, widths, self.rows.criterion_weights)
        return found and found._replace(mean=_ALLOWANCE_FOR_MEAN * found.mean)


@dataclass(frozen=True)
class OverdispersedCounts(GlmEstimator):
    """Of ``family`` it uses only the link, except in Firth's fit, which holds alpha at the family's."""

    @property
    def _joint(self) -> _JointFits:
        return _JointFits(self.rows, self.grouped)

    @property
    def block_size(self) -> int:
        """A block is cut into batches of like widths, so a large one wastes less on padding."""
        return 64 if len(self.rows) <= 16_384 else super().block_size

    def working_numbers(self, count: int, width: int, leave_out: LeaveOut | None) -> float:
        return self._joint.working_numbers(count, width, leave_out)

    def fit_unpenalised(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        return self._joint.fit(candidates, leave_out)

    def fit_by_firth(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        fits = super().fit_by_firth(candidates, leave_out)
        fits.record("alpha", np.flatnonzero(fits.good), self.family.alpha)
        return fits

    def alpha_of(self, candidate: Candidate, coef: Array) -> float:
        return ml_alpha(self.rows.y, self.predict([candidate], coef[None])[0], self.rows.total_weights)

    def covariance(self, candidate: Candidate, coef: Array) -> Array:
        return super().covariance(candidate, coef) if self.by_firth else self._joint.covariance(candidate, coef)

    def deletion_steps(self, candidate: Candidate, coef: Array, exact: bool) -> Steps:
        if self.by_firth:
            return super().deletion_steps(candidate, coef, exact)
        bases = orthonormal_bases(self.rows, [candidate])
        if exact or not is_too_wide(len(self.rows), len(candidate.columns)):
            return replace(self._joint.steps_in(bases, candidate, exact), bases=bases, lost=None)
        # One scoring step, in which alpha plays no part: Fisher's information does not link it to the coefficients.
        equations = _equations_at(self.rows, bases, self.alpha_of(candidate, coef))
        return deletion_steps(*equations.solved_by(coef[None]), exact)


class SharedAlpha(NamedTuple):
    """``find`` estimates it again from an estimator's rows. ``failure`` says why the encompassing model did not give
    it, if a smaller model had to."""

    value: float
    find: Callable[[Any], float]
    failure: str = ""


def _alpha_of(model: Candidate, estimator: Estimator) -> float:
    """The model's alpha under independence, on the estimator's rows. It may raise ``FitFailed``."""
    counts = OverdispersedCounts(estimator.rows, negative_binomial(0.0), False, False)
    fits = fit_at_full_rank(counts, model)[1]
    # Firth's fit is then the Poisson's, whose means serve for alpha too.
    return counts.alpha_of(model, fits.coef[0]) if fits.by_firth[0] else float(fits.stats["alpha"][0])


def shared_alpha(prepared: Prepared) -> SharedAlpha:
    """The encompassing model's alpha under independence, or else that of the widest model that can be fitted."""
    space, subsets = prepared.space, prepared.subsets
    estimator = OverdispersedCounts(prepared.rows, negative_binomial(0.0), False, False)
    every = subsets or [*search.seeds(space), *((position,) for position in space.optional)]
    reason = ""
    with one_blas_thread(), quiet():
        for model in itertools.chain([widest_terms(space, prepared.design, every)[0]], _stand_ins(prepared)):
            try:
                return SharedAlpha(_alpha_of(model, estimator), partial(_alpha_of, model), reason)
            except FitFailed as failure:
                reason = reason or str(failure)
    raise FitError(
        f"family='nb2' needs a fit from which to estimate alpha, but the model with all terms has none ({reason}), "
        "nor have the smaller ones tried. Use fewer kept terms, or fix alpha with sm.families.NegativeBinomial(alpha=)."
    )


def _stand_ins(prepared: Prepared) -> Iterator[Candidate]:
    """The widest candidates, and at last the narrowest."""
    space = prepared.space
    subsets = prepared.subsets or screened(space, prepared.rows)
    models = sorted((Candidate(subset, space.columns(subset)) for subset in subsets), key=lambda one: -len(one.columns))
    yield from [*models[:_MOST_STAND_INS], models[-1]]
