"""Fit candidates block by block and gather their leave-out predictions."""

from dataclasses import dataclass

import numpy as np

from macv_sm._core.candidates.candidate import Candidate, blocks_of
from macv_sm._core.capabilities import HasTwins
from macv_sm._core.deletion.seal import GUARD_TOLERANCE
from macv_sm._core.estimator import Estimator
from macv_sm._core.fits import DIVERGED, TOO_WIDE, Fits
from macv_sm._core.parallel import Runner
from macv_sm._core.rows import Rows
from macv_sm._core.schemes.scheme import Scheme, Scorer
from macv_sm._core.schemes.splitting import StandIns
from macv_sm._support import Array
from macv_sm._weights.problem import summed_losses
from macv_sm.losses import Loss


@dataclass(frozen=True)
class Scored:
    """Fitted candidates, each with its criterion over all rows (NaN if it lacks a prediction)."""

    candidates: list[Candidate]
    fits: Fits
    candidate_criteria: Array


def score_candidates(
    estimator: Estimator,
    candidates: list[Candidate],
    scheme: Scheme,
    loss: Loss,
    runner: Runner,
    stand_ins: StandIns = (),
) -> Scored:
    rows = estimator.rows
    places = [k for k, candidate in enumerate(candidates) if len(candidate.columns) <= len(rows)]
    estimator.prepare(narrow := [candidates[k] for k in places])
    scorer = scheme.scorer(estimator, narrow, stand_ins)
    blocks = [[places[k] for k in block] for block in blocks_of(narrow, estimator.block_size)]
    # Wide blocks take longest. Starting with them lets workers finish together.
    blocks.sort(key=lambda block: -len(block) * len({column for k in block for column in candidates[k].columns}))
    tasks = [(scorer, [candidates[position] for position in block], rows, loss) for block in blocks]
    results = runner.map(_score_block, tasks, "Candidates")
    if len(blocks) == 1 and len(narrow) == len(candidates):  # its matrix is the whole one, and need not be copied
        [(fits, criteria)] = results
        scored = Scored(candidates, fits, criteria)
    else:
        scored = Scored(candidates, estimator.blank_fits(len(candidates), None), np.empty(len(candidates)))
        scored.fits.leave_out = np.empty((len(candidates), len(rows)))  # it takes memory only as it is filled
        for k in set(range(len(candidates))).difference(places):
            scored.fits.failures[k] = TOO_WIDE
            scored.fits.leave_out[k] = scored.fits.coef[k] = scored.candidate_criteria[k] = np.nan
        in_order = iter(blocks)
        for fits, criteria in results:
            scored.fits.absorb(fits, block := next(in_order))
            scored.candidate_criteria[block], fits.leave_out = criteria, None  # freed before the next is made
    _merge_twins(estimator, scored, (1e-6 if scheme.is_exact else 2 * GUARD_TOLERANCE) * rows.spread)
    return scored


def joined(first: Scored, second: Scored) -> Scored:
    assert first.fits.leave_out is not None
    count, more = len(first.candidates), len(second.candidates)
    total = Fits.blank(count + more, first.fits.coef.shape[1], first.fits.leave_out.shape[1])
    total.absorb(first.fits, range(count))
    total.absorb(second.fits, range(count, count + more))
    criteria = np.concatenate([first.candidate_criteria, second.candidate_criteria])
    return Scored(first.candidates + second.candidates, total, criteria)


def _score_block(scorer: Scorer, candidates: list[Candidate], rows: Rows, loss: Loss) -> tuple[Fits, Array]:
    fits = scorer(candidates)
    assert fits.leave_out is not None
    for position in np.flatnonzero(~np.isfinite(fits.coef).all(axis=1)).tolist():
        fits.failures[position] = fits.failures[position] or DIVERGED
    failed = ~fits.good
    fits.leave_out[failed] = fits.coef[failed] = np.nan
    fits.gaps = [gap for gap in fits.gaps if not failed[gap[0]]]
    return fits, summed_losses(rows.y, fits.leave_out, loss, rows.total_weights)


def _merge_twins(estimator: Estimator, scored: Scored, tolerance: float) -> None:
    """Give candidates that are one and the same fit the same column, so that they share their weight.

    With balanced subjects and subject-level covariates, independence and exchangeable have the same
    roots, but their expansions differ at third order.
    """
    if not isinstance(estimator, HasTwins):
        return
    coef, predictions, criteria = scored.fits.coef, scored.fits.leave_out, scored.candidate_criteria
    assert predictions is not None
    seen: dict[tuple[int, ...], list[int]] = {}
    for position, candidate in enumerate(scored.candidates):
        if np.isnan(criteria[position]):
            continue
        earlier = seen.setdefault(candidate.columns, [])
        for other in earlier:
            if not estimator.may_coincide(candidate, scored.candidates[other]):
                continue
            if not np.abs(predictions[position] - predictions[other]).max() <= tolerance:
                continue
            stats = {name: values[[position, other]] for name, values in scored.fits.stats.items()}
            if estimator.do_coincide([candidate, scored.candidates[other]], coef[[position, other]], stats):
                predictions[position], criteria[position] = predictions[other], criteria[other]
                break
        else:
            earlier.append(position)
