"""Each row's prediction by the whole average, redone without that row's fold.

The leave-out predictions of the fit would flatter it, as the weights and any search were chosen to suit them.

Pooling the folds has the opposite fault. A fold that holds many events leaves few to train on, so all its predictions
are low, and a model without any signal seems worse than chance (Parker, Guenter and Bedo, 2007). So a row is ranked
among the predictions of its own fold's average for the whole sample, and its index is centred on their mean.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from macv_sm._checks import whole_number
from macv_sm._core.cases import CountsCases, fold_cases
from macv_sm._core.estimator import Estimator, Weighted
from macv_sm._core.memory import spare_after
from macv_sm._core.repeating import Procedure, for_each
from macv_sm._core.schemes.scheme import Folds, SplitScheme
from macv_sm._core.schemes.timeline import Split
from macv_sm._fitted.record import FittedAverage, once_per_record
from macv_sm._inference.bootstrap import times_in_blocks
from macv_sm._inference.encompassing import cluster_ways
from macv_sm._inputs.options import check_run_options
from macv_sm._process import quiet
from macv_sm._study.study import Study
from macv_sm._support import Array
from macv_sm._validation.tested import Tested, prognostic_index
from macv_sm.exceptions import InputError, UnavailableError

_FOLDS = 10
_SHARE_FORECAST = 0.5


class _Folds(NamedTuple):
    """The ``splits`` of an ``estimator``'s rows, and their ``averages``, with None for one that could not be fitted."""

    estimator: Estimator
    splits: list[Split]
    averages: list[Weighted | None]


def _splits(record: FittedAverage, folds: int | None, seed: int | None) -> tuple[Estimator, list[Split]]:
    """Return random folds of whole units, or splits like the average's own if those respect time or space.

    They are of the estimator that comes with them, in which the cases of a table of counts have rows for each fold.
    """
    estimator, scheme = record.restarted, record.recipe.scheme
    rows, count = estimator.rows, folds or _FOLDS
    if (timeline := scheme.timeline(rows)) is not None:
        return estimator, timeline.later(timeline.held_out(_SHARE_FORECAST, "the share tested"), count)
    if isinstance(scheme, SplitScheme) and not isinstance(scheme, Folds):
        if folds is not None:
            raise InputError(f"This average is tested in its own splits ({scheme.describe()}), so leave out folds=.")
        return estimator, list(scheme.splits(rows))
    if folds is not None and folds > rows.total_units:
        raise InputError(f"folds={folds} asks for more folds than there are units ({rows.total_units:,}).")
    count = min(count, rows.total_units)
    spare_after(4 * count * len(rows) * (count if rows.units_are_cases else 1), "The folds", "Use fewer folds")
    if not rows.units_are_cases:
        return estimator, list(Folds(count, seed).splits(rows))
    estimator, of_row = fold_cases(estimator, count, np.random.default_rng(seed))
    return estimator, [(np.flatnonzero(of_row != k), np.flatnonzero(of_row == k)) for k in np.unique(of_row)]


def _redone(procedure: Procedure, estimator: Estimator, is_forward: bool, split: Split) -> Weighted:
    return procedure.apply(estimator.split_for(*split, is_forward)[0])


@once_per_record
def _earlier_folds(record: FittedAverage) -> dict[tuple[int | None, int | None], _Folds]:
    """The table and the picture share the folds' averages, which are kept by their number and seed."""
    return {}


def _predicted(average: Weighted, estimator: Estimator) -> Array:
    with quiet():
        return np.atleast_2d(average.predict(estimator))


def _fitted_folds(record: FittedAverage, folds: int | None, seed: int | None, n_jobs: int | None) -> _Folds:
    if isinstance(record.study.estimator, CountsCases) and record.study.estimator.is_a_table:
        raise UnavailableError(
            "A fold would take all the cases of a row with it. Build the models on data.loc[data.index.repeat(counts)]."
        )
    estimator, splits = _splits(record, folds, seed)
    is_forward = record.recipe.scheme.timeline(estimator.rows) is not None
    if estimator.has_own_effects and not (is_forward or estimator.rows.share_a_unit(*splits[0])):
        raise UnavailableError(
            "A subject that is left out has no absorbed effect to be predicted with. Pass other rows of the same "
            "subjects as newdata, or fit the average with time= and cv=RollingOrigin(...)."
        )
    spare_after(12 * len(splits) * math.prod(estimator.shape), "The folds' predictions", "Use fewer folds")
    redo = partial(_redone, record.procedure, estimator, is_forward)
    return _Folds(estimator, splits, for_each(redo, splits, record.runner_of_repeats(n_jobs), "Folds"))


def held_out(record: FittedAverage, aimed: Study, folds: int | None, seed: int | None, n_jobs: int | None) -> Tested:
    """The ``aimed`` study is the record's, or one that predicts at given times."""
    check_run_options(n_jobs, seed)
    folds = folds if folds is None else whole_number(folds, "folds", 2)
    study, outcome, known = record.study, record.study.outcome, {} if seed is None else _earlier_folds(record)
    if (folds, seed) not in known:
        known[folds, seed] = _fitted_folds(record, folds, seed, n_jobs)
    estimator, splits, averages = known[folds, seed]
    estimator, is_table = estimator if aimed is study else aimed.estimator, study.observed.units_are_cases
    rows = estimator.rows if is_table else study.observed
    is_forward = record.recipe.scheme.timeline(rows) is not None
    predictions = np.full(np.broadcast_shapes((1, 1), estimator.shape), np.nan)
    index, ranks = (np.zeros(prognostic_index(predictions, outcome).shape) for _ in range(2))
    is_tested, centres = np.zeros(len(rows), dtype=bool), []
    by_fold = []
    for (train, test), average in zip(splits, averages):
        is_tested[test] = True
        if average is None:
            continue
        found = np.hstack([_predicted(average, part) for part in estimator.split_for(train, test, is_forward)])
        if len(found) < len(predictions):  # the training rows lack a level of the response
            found = _with_all_levels(found, len(predictions), rows.y[np.append(train, test)].astype(int), len(train))
        whole, own = prognostic_index(found, outcome), slice(len(train), None)
        predictions[:, test], index[:, test], ranks[:, test] = found[:, own], whole[:, own], whole[:, own]
        if not is_forward:  # a forecast's training rows are not the complement of its test rows
            weights = rows.weights_or_ones[np.append(train, test)]
            ranks[:, test], centre = _standing(whole, weights, own)
            index[:, test] -= centre
            centres.append(centre)
            by_fold.append(np.full(predictions.shape, np.nan))
            by_fold[-1][:, np.append(train, test)] = found
    index += np.mean(centres, axis=0) if centres else 0.0
    further = rows.further[:, 1] if outcome == "survival" and rows.further is not None else rows.unit
    ways = np.array([way[rows.places] for way in cluster_ways(record)] or [rows.unit])
    copies = rows.cases if is_table and rows.cases is not None and not record.errors.clusters else np.ones(len(rows))
    tested = Tested(
        outcome,
        rows.y,
        predictions,
        index,
        ranks,
        rows.weights_or_ones,
        ways,
        copies,
        further,
        record.errors.strata,
        np.array(by_fold) if by_fold else None,
    )
    tested, timeline = tested.take(np.flatnonzero(is_tested)), record.recipe.scheme.timeline(rows)
    if (times := times_in_blocks(record)) is not None:
        tested = tested.in_blocks_of(times[is_tested], False)
    elif timeline is not None:  # the forecasts of a panel's subjects share each period's shock
        tested = tested.in_blocks_of(timeline.times[is_tested], True)
    return tested.complete("cannot be predicted from the other folds")


def _with_all_levels(found: Array, count: int, levels: Array, trained: int) -> Array:
    """A level that no training row has gets no chance, and its own rows get no prediction."""
    is_seen, whole = np.bincount(levels[:trained], minlength=count) > 0, np.zeros((count, found.shape[1]))
    whole[is_seen] = found
    return np.where(is_seen[levels], whole, np.nan)


def _standing(index: Array, weights: Array, own: slice) -> tuple[Array, Array]:
    """Return the mid-ranks of some rows in each line of the ``index``, as shares of the weight, and its means."""
    ranks, centres = [], []
    for line in index:
        known = np.where(np.isfinite(line), weights, 0.0)
        # Rows that are alike may differ in the last digits of a sum.
        places = np.unique(np.round(line / (np.abs(line[known > 0]).max(initial=0) or 1), 11), return_inverse=True)[1]
        shares = np.bincount(places, known) / (known.sum() or 1)
        ranks.append(np.round(np.cumsum(shares) - shares / 2, 11)[places[own]])
        centres.append([known @ np.nan_to_num(line) / (known.sum() or 1)])
    return np.array(ranks), np.array(centres)
