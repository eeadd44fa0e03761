"""The entry function ``evaluate``, which checks its arguments and says how the splits were made."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from macv_sm._checks import checks_keywords, in_range, whole_number
from macv_sm._core.repeating import check_repeats
from macv_sm._core.schemes.blocks import Blocks
from macv_sm._core.schemes.stretches import Stretches
from macv_sm._evaluation.result import Evaluation
from macv_sm._evaluation.rivals import Methods, Rival, read_rivals
from macv_sm._evaluation.splits import Splits
from macv_sm._inputs.options import check_run_options
from macv_sm._results.model_average import ModelAverage, record_of
from macv_sm._support import Array, counted, warn
from macv_sm.exceptions import CandidateWarning, InputError, InputTypeError


def _units_held_out(test_size: float, units: int) -> int:
    held_out = int(test_size) if test_size >= 1 else int(units * test_size + 1e-9)
    if not 1 <= held_out <= units - 2:
        raise InputError(
            f"test_size={test_size} tests on {held_out} of {units} units; it must leave 1 to test and 2 to train on."
        )
    return held_out


def _doubts(labels: list[str], losses: Array, loss: str) -> Iterator[str]:
    splits = len(losses)
    for label, column in zip(labels, losses.T):
        if count := np.isnan(column).sum():
            yield f"{label!r} has no fit in {count} of {splits} splits. Its figures rest on the others."
        if count := np.isinf(column).sum():
            yield f"{label!r} has an infinite loss in {count} of {splits} splits: it leaves the range of the {loss}."


@checks_keywords
def evaluate(
    res: ModelAverage,
    *,
    test_size: float | int = 0.3,
    splits: int = 100,
    seed: int | None = 0,
    methods: Methods | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Evaluation:
    """Compare averaging with its rivals over random splits of the units into training and test sets.

    Fits, leave-out predictions, weights and any choice of candidates are redone on each training set. Averaging
    means the optimal weights, unless those of ``res`` are regularised or were asked for by ``rule=``.

    If the average's scheme runs forward in time, so does this. The last times are tested, in runs, each by an average
    of the rows at least a horizon before it. Nothing is then random. Under :class:`SpatialBlocks`
    each test set is the region around a random unit, with the same buffer. If the average left out stretches of one
    series, each test set is a stretch at a random place, with the same gap.

    The result's :meth:`~Evaluation.compare` sets the losses against a benchmark's, with a test for forecasts.

    Parameters
    ----------
    res : ModelAverage
    test_size : float or int
        The share of the units to test on (rounded down), or their number; going forward, of the times.
    splits : int
        Going forward, there is at most one for each time tested, which gives every forecast its own origin.
    seed : int
        One seed gives one result, for any number of workers.
    methods : list or dict, optional
        The rivals: methods of ``reweight``, 'full' for the model with all terms, and scikit-learn estimators, which
        are fitted to that model's columns. A dict's keys are their labels. By default, the methods of ``reweight``
        that apply, except 'regularized' and those of AICc and QAICc.
    n_jobs, progress
        As in :func:`gee_average`.
    """
    if not isinstance(res, ModelAverage):
        raise InputTypeError(
            f"`res` must be a ModelAverage, not {type(res).__name__}. Of a quantile process pass process[q], and of "
            "pooled imputations one of pooled.averages."
        )
    check_run_options(n_jobs, seed)
    record, by_number = record_of(res), isinstance(test_size, int | np.integer)
    size = whole_number(test_size, "test_size", 1) if by_number else in_range(test_size, "test_size")
    with record.at_work(progress):
        rivals, rows = read_rivals(record, methods, seed), record.study.estimator.rows
        timeline, splits = record.recipe.scheme.timeline(rows), check_repeats(splits, "splits", 1, len(rows))
    held_out = _units_held_out(size, rows.total_units) if timeline is None else timeline.held_out(size, "test_size")
    entropy = cast(int, np.random.SeedSequence(seed).entropy)
    return _evaluate(Splits(record, held_out, splits, entropy, n_jobs, progress), rivals)


def _evaluate(splits: Splits, rivals: dict[str, Rival]) -> Evaluation:
    record, timeline, held_out = splits.record, splits.timeline, splits.held_out
    scheme, loss = record.recipe.scheme, record.recipe.loss.name
    if timeline is None:
        word = record.study.unit_word
        design = f"with {held_out} of {record.study.estimator.rows.total_units} {word}s held out"
        design += " as one region" if isinstance(scheme, Blocks) else " in stretches" * isinstance(scheme, Stretches)
        caution = "Standard errors cover the choice of splits from this one sample, not the sampling of the data."
    else:
        word = "row"
        design = f"forward through the last {held_out} of {timeline.count} times, at a horizon of {timeline.horizon}"
        caution = (
            "Standard errors take the splits as independent, which neighbouring periods may not be. compare() has a "
            "test that allows for that."
        )
    found = splits.first(list(rivals.values()))
    done = {number: result for number, result in enumerate(found) if result is not None}
    notes = [f"{loss[0].upper()}{loss[1:]} per test {word}, over {counted(len(done), 'split')} {design}."]
    if "weights" in record.study.sample.extras:
        notes[0] += " Each row's loss is multiplied by its weight, and only the weighted mean divides by their sum."
    if len(done) < len(found):
        failed = f"No candidate could be fitted in {len(found) - len(done)} of {len(found)} splits, which are left out."
        notes[0] += f" {failed}"
        warn(failed, CandidateWarning)
    for doubt in _doubts(list(rivals), np.array([split.totals for split in done.values()]), loss):
        notes.append(doubt)
        warn(doubt, CandidateWarning)
    notes += filter(None, [record.text.held_out_note if timeline is None else "", caution])
    return Evaluation(splits, list(rivals), done, notes)
