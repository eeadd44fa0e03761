"""The encompassing model of a record, fitted under each of its variants."""

import contextlib
import copy
from dataclasses import dataclass, replace

import numpy as np

from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.capabilities import DependentUnits
from macv_sm._core.deletion.covariance import Spread, spread_of
from macv_sm._core.deletion.tiers import LeaveOut
from macv_sm._core.estimator import Estimator
from macv_sm._core.fits import COLLINEAR, FitFailed
from macv_sm._core.leave_out import score_candidates
from macv_sm._core.matrix import LeaveOutMatrix, admit
from macv_sm._core.parallel import Runner
from macv_sm._core.pipeline import CandidateSet, Recipe
from macv_sm._core.rules import GIVEN
from macv_sm._core.schemes.scheme import LeaveUnitOut
from macv_sm._fitted.record import FittedAverage, once_per_record
from macv_sm._process import one_blas_thread, quiet
from macv_sm._study.widest import Widest
from macv_sm._support import Array
from macv_sm.exceptions import FitError, UnavailableError


class Withheld(Exception):
    """No interval would be valid. The message gives the cause and the way out, in whole sentences."""


@dataclass(frozen=True)
class Encompassing:
    """``aliased`` are the directions in which collinear columns leave ``coef`` open. The ``estimator`` is the one that
    gave it, by maximum likelihood or by Firth's fit. ``candidate`` lacks a column for each of those directions,
    which ``with_all_columns`` has."""

    candidate: Candidate
    coef: Array
    estimator: Estimator
    aliased: Array
    with_all_columns: Candidate


@once_per_record
def widest_of(record: FittedAverage) -> Widest:
    return record.widest or record.study.widest(record.matrix.scored, record.weights)


def cluster_ways(record: FittedAverage) -> list[Array]:
    return [record.study.cluster_codes(clustering) for clustering in record.errors.clusters]


def is_serial(record: FittedAverage) -> bool:
    """Whether the errors are those of one autocorrelated series."""
    return record.study.sample.is_series and not record.errors.clusters


def fit_of(record: FittedAverage, candidate: Candidate) -> Encompassing:
    """A candidate's stored fit, or a new one without any collinear columns. It raises ``FitFailed`` if it has none."""
    if ("fit", candidate) not in record.shared:
        aliased = np.zeros((0, record.fits.coef.shape[1]))
        try:
            found = Encompassing(candidate, *_fit(record, candidate), aliased, candidate)
        except FitFailed as failure:
            if str(failure) != COLLINEAR:
                raise
            reduced, directions = record.study.estimator.identified(candidate)
            found = Encompassing(reduced, *_fit(record, reduced), directions, candidate)
        if isinstance(found.estimator, DependentUnits):
            found = replace(found, aliased=np.vstack([found.aliased, found.estimator.aliased(found.candidate)]))
        record.shared["fit", candidate] = found
    return record.shared["fit", candidate]


def _fit(record: FittedAverage, candidate: Candidate) -> tuple[Array, Estimator]:
    estimator = record.study.estimator.consistent
    if candidate in record.candidates and _has_usable_fits(record):
        fits, position = record.fits, record.candidates.index(candidate)
    else:
        # Only leave-out shows whether it separates without some unit.
        leave_out = LeaveOut("seal") if estimator.takes_firth and not estimator.rows.are_counts else None
        with one_blas_thread(), quiet():
            fits, position = estimator.fit([candidate], leave_out), 0
    if fits.failures[position]:
        raise FitFailed(fits.failures[position])
    return fits.coef[position], estimator.as_in(fits, position)


def _has_usable_fits(record: FittedAverage) -> bool:
    """An inconsistent estimator's fits cannot serve, nor those of an earlier release that have since been corrected."""
    return record.study.estimator.consistent is record.study.estimator and not record.corrections


def variants_of(record: FittedAverage) -> list[tuple[Encompassing, float]]:
    """The fitted variants, with their weights.

    Every variant estimates the same thing, so those that can be fitted stand in for the rest.
    """
    widest, found = widest_of(record), []
    reason = widest.failure
    for candidate, weight in widest.variants.items():
        try:
            model = fit_of(record, candidate)
            jackknife_of(record, model)
            found.append((model, weight))
        except FitFailed as failure:
            reason = (
                f"The model with all terms cannot be fitted: {failure}. Name fewer terms, chosen without regard to the "
                "response, so that it can be. For the effect of one variable among many controls use effect_average "
                "or, with instruments, iv_average."
            )
    if not found:
        raise Withheld(reason)
    return [(model, weight / sum(share for _, share in found)) for model, weight in found]


def jackknife_of(record: FittedAverage, model: Encompassing) -> Spread:
    """The model's jackknife covariance. It takes exact refits if the record's leave-out did."""
    if ("spread", model.candidate) not in record.shared:
        exact = getattr(record.recipe.scheme, "tier", None) == "exact"
        with one_blas_thread(), quiet():
            spread = spread_of(
                model.estimator,
                model.candidate,
                model.coef,
                cluster_ways(record),
                exact,
                is_serial(record),
                record.errors.strata,
            )
        record.shared["spread", model.candidate] = spread
    return record.shared["spread", model.candidate]


@once_per_record
def encompassing_record(record: FittedAverage) -> FittedAverage:
    """An average with all its weight on the variants of the encompassing model."""
    try:
        models, shares = zip(*variants_of(record))
    except Withheld as reason:
        raise UnavailableError(f"There is no encompassing model. {reason}") from None
    candidates, whole = [model.candidate for model in models], record
    if not (_has_usable_fits(record) and set(candidates) <= set(record.matrix.candidates(record.matrix.admitted))):
        study = copy.copy(record.study)
        if isinstance(study.estimator, DependentUnits):
            study.estimator = study.estimator.for_encompassing
        recipe, matrix = _scored_alone(record, study.estimator, candidates)
        matrix.scored.fits.coef[:] = [model.coef for model in models]
        whole = replace(record, study=study, recipe=recipe, matrix=matrix, corrections=(), derived_from=record.recipe)
    weights = np.zeros(len(whole.candidates))
    weights[[whole.candidates.index(candidate) for candidate in candidates]] = shares
    return replace(whole, weights=weights, rule=GIVEN, gap=None, penalty=None, widest=widest_of(record))


def _scored_alone(
    record: FittedAverage, estimator: Estimator, candidates: list[Candidate]
) -> tuple[Recipe, LeaveOutMatrix]:
    """Cross-validate the variants by the record's scheme, or unit by unit if its training sets are too small.

    No variant may be excluded, so the rows that one of them cannot predict leave the criterion.
    """
    listed = CandidateSet(candidates, record.recipe.candidate_set.space, "listed")
    for scheme in (record.recipe.scheme, LeaveUnitOut("seal")):
        with one_blas_thread():
            scored = score_candidates(estimator, candidates, scheme, record.recipe.loss, Runner(), ())
        assert scored.fits.leave_out is not None
        scored.fits.leave_unscored(np.isnan(scored.fits.leave_out).any(axis=0))
        scored.fits.gaps = []
        with contextlib.suppress(FitError):
            if not (matrix := admit(estimator, scored, scheme, record.recipe.loss)).excluded:
                return replace(record.recipe, candidate_set=listed, scheme=scheme), matrix
    raise UnavailableError(
        "The model with all terms cannot be cross-validated, so it is no average. Its coefficients are the column "
        "'full' of to_frame()."
    )
