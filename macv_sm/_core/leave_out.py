"""Fit candidates block by block and gather their leave-out predictions."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from macv_sm._core.candidates import Candidate, blocks_of
from macv_sm._core.estimator import Estimator, LeaveOut
from macv_sm._core.fits import DIVERGED, Fits
from macv_sm._core.parallel import Runner
from macv_sm._core.rows import Rows
from macv_sm._core.seal import GUARD_TOLERANCE
from macv_sm._support import Array
from macv_sm._weights.problem import own_criteria
from macv_sm.exceptions import InputError

Splits: TypeAlias = list[tuple[Array, Array]]


@dataclass(frozen=True)
class Scored:
    """Fitted candidates, each with its own criterion over all rows (NaN if it lacks a prediction)."""

    candidates: list[Candidate]
    fits: Fits
    own: Array


def folds(rows: Rows, count: int, seed: int | None) -> Splits:
    """``count`` folds of whole units."""
    if count > rows.n_units:
        raise InputError(f"cv={count} asks for more folds than there are units ({rows.n_units}).")
    fold = np.empty(rows.n_units, dtype=int)
    fold[rows.canonical_units()] = np.random.default_rng(seed).permutation(rows.n_units) % count
    return [(np.flatnonzero(fold[rows.unit] != k), np.flatnonzero(fold[rows.unit] == k)) for k in range(count)]


def score_candidates(
    estimator: Estimator, candidates: list[Candidate], scheme: LeaveOut | Splits, loss: Any, runner: Runner
) -> Scored:
    estimator.prepare(candidates)
    parts = None
    if not isinstance(scheme, str):
        parts = [(*estimator.split(train, test), test) for train, test in scheme] if len(scheme) <= 20 else None
        for trainer, _, _ in parts or []:
            trainer.prepare(candidates)
    blocks = blocks_of(candidates, estimator.block_size)
    # Wide blocks take longest. Starting with them lets workers finish together.
    blocks.sort(key=lambda block: -len(block) * len({at for k in block for at in candidates[k].columns}))
    tasks = [(estimator, [candidates[at] for at in block], scheme, parts, loss) for block in blocks]
    total = estimator.blank_fits(len(candidates), "exact")
    own = np.empty(len(candidates))
    for (fits, criteria), block in zip(runner.map(_score_block, tasks, "Candidates"), blocks, strict=True):
        total.absorb(fits, block)
        own[block] = criteria
    _merge_twins(estimator, candidates, total, own, exact=scheme not in ("seal", "plain"))
    return Scored(candidates, total, own)


def joined(first: Scored, second: Scored) -> Scored:
    assert first.fits.leave_out is not None
    count, more = len(first.candidates), len(second.candidates)
    total = Fits.blank(count + more, first.fits.coef.shape[1], first.fits.leave_out.shape[1])
    total.absorb(first.fits, range(count))
    total.absorb(second.fits, range(count, count + more))
    return Scored(first.candidates + second.candidates, total, np.concatenate([first.own, second.own]))


def _score_block(
    estimator: Estimator, candidates: list[Candidate], scheme: LeaveOut | Splits, parts: Any, loss: Any
) -> tuple[Fits, Array]:
    rows = estimator.rows
    if isinstance(scheme, str):
        fits = estimator.fit(candidates, scheme)
        assert fits.leave_out is not None
        for at, unit, _ in fits.gaps:
            fits.leave_out[at, rows.of_unit(unit)] = np.nan
    else:
        fits = estimator.fit(candidates, None)
        fits.leave_out = np.full((len(candidates), len(rows)), np.nan)
        for trainer, tester, test in parts or ((*estimator.split(train, test), test) for train, test in scheme):
            part = trainer.fit(candidates, None)
            fits.leave_out[:, test] = tester.predict(candidates, np.nan_to_num(part.coef))
            for at in np.flatnonzero(~part.good).tolist():
                fits.leave_out[at, test] = np.nan
                fits.gaps += [(at, unit, part.failures[at]) for unit in np.unique(rows.unit[test]).tolist()]
    for at in np.flatnonzero(~np.isfinite(fits.coef).all(axis=1)).tolist():
        fits.failures[at] = fits.failures[at] or DIVERGED
    failed = ~fits.good
    fits.leave_out[failed] = fits.coef[failed] = np.nan
    fits.gaps = [gap for gap in fits.gaps if not failed[gap[0]]]
    return fits, own_criteria(rows.y, fits.leave_out, loss, rows.total_weights)


def _merge_twins(estimator: Estimator, candidates: list[Candidate], fits: Fits, own: Array, exact: bool) -> None:
    """Give variants that are one and the same fit the same column, so that they share their weight.

    With balanced subjects and subject-level covariates, independence and exchangeable have the same
    roots, but their expansions differ at third order.
    """
    assert fits.leave_out is not None
    rows = estimator.rows
    tolerance = (1e-6 if exact else 2 * GUARD_TOLERANCE) * np.std(rows.y)
    seen: dict[tuple[int, ...], list[int]] = {}
    for at, candidate in enumerate(candidates):
        if np.isnan(own[at]):
            continue
        earlier = seen.setdefault(candidate.columns, [])
        for other in earlier:
            if not estimator.may_coincide(candidate.variant, candidates[other].variant):
                continue
            size = np.abs(fits.coef[at]) @ rows.magnitude
            same_fit = np.abs(fits.coef[at] - fits.coef[other]) @ rows.magnitude <= 1e-7 * size + 1e-12
            if same_fit and np.abs(fits.leave_out[at] - fits.leave_out[other]).max() <= tolerance:
                fits.leave_out[at], own[at] = fits.leave_out[other], own[other]
                break
        else:
            earlier.append(at)
