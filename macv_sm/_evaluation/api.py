"""The entry function ``evaluate``: its splits, and the ``Evaluation`` that has the methods' test losses."""

import contextlib
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from macv_sm._checks import checks_keywords, in_range, whole_number
from macv_sm._core.estimator import Estimator
from macv_sm._core.fits import FitFailed
from macv_sm._core.pipeline import Recipe
from macv_sm._core.repeating import check_repeats, for_each, repeat, rerun, split_units
from macv_sm._core.schemes.blocks import Blocks
from macv_sm._core.schemes.scheme import Scheme
from macv_sm._core.schemes.stretches import Stretches
from macv_sm._core.schemes.timeline import Split
from macv_sm._evaluation.rivals import AVERAGING, Methods, Rival, Training, read_rivals
from macv_sm._fitted.record import FittedAverage
from macv_sm._inputs.options import check_run_options
from macv_sm._results.model_average import ModelAverage, record_of
from macv_sm._support import Array, counted, warn
from macv_sm._types import Axes, Figure, Summary
from macv_sm._weights.problem import summed_losses
from macv_sm.exceptions import CandidateWarning, FitError, InputError, InputTypeError

_MOST_PREDICTIONS = 1 << 22


class Evaluation:
    """What :func:`evaluate` returns. Losses are per test unit, in rows by split and columns by method.

    Attributes
    ----------
    test_losses : DataFrame
        Each method's loss on the test units; NaN where the full model has no fit.
    best_single : Series
        The least loss of any one candidate on them, which no method could know beforehand.
    test_units : list of Index
        The units held out in each split.
    test_times : list of Index, or None
        The times tested in each split, where those run forward and ``time=`` was given.
    """

    def __init__(
        self,
        test_losses: pd.DataFrame,
        best_single: pd.Series,
        test_units: list[pd.Index],
        setting: str,
        test_times: list[pd.Index] | None = None,
    ) -> None:
        self.test_losses, self.best_single, self.test_units = test_losses, best_single, test_units
        self.test_times, self._setting = test_times, setting

    def __repr__(self) -> str:
        return repr(self.table)

    @property
    def losses(self) -> pd.DataFrame:
        """The paper's loss: ``test_losses`` less ``best_single``."""
        return self.test_losses.sub(self.best_single, axis=0)

    @property
    def table(self) -> pd.DataFrame:
        """By method: the mean of ``losses``, its standard error and quartiles; the mean ``difference`` from
        averaging with its paired standard error; and the share of splits in which averaging was better."""
        losses = self.losses
        differences = losses.sub(losses[AVERAGING], axis=0)
        with np.errstate(invalid="ignore"):
            columns = {
                "mean": losses.mean(),
                "se": losses.sem(),
                **{f"q{level}": losses.quantile(level / 100) for level in (25, 50, 75)},
                "difference": differences.mean(),
                "paired_se": differences.sem(),
                "averaging_wins": (differences > 0).where(losses.notna()).astype(float).mean(),
            }
        return pd.DataFrame(columns).rename_axis("method")

    def summary(self) -> Summary:
        """:attr:`table` as a statsmodels ``Summary``."""
        from macv_sm._reports.report import Report, frame_table

        table = self.table
        frames = [
            table.iloc[:, :5].rename_axis("Loss less the best candidate's"),
            table.iloc[1:, 5:].rename_axis("Against averaging"),
        ]
        return Report("Out-of-sample Comparison", [frame_table(frame) for frame in frames], self._setting.split("\n"))

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """A box plot of :attr:`losses` with the means marked. Points past the whiskers are not drawn."""
        from macv_sm._reports import plots

        return plots.loss_boxes(self.losses, ax)


class _Tested(NamedTuple):
    """Each method's loss followed by the best candidate's, and the ``rows`` tested."""

    losses: Array
    rows: Array


def _one_split(recipe: Recipe, rivals: list[Rival], is_forward: bool, estimator: Estimator, split: Split) -> _Tested:
    train, test = split
    renewed = estimator.renewed(train)
    trainer, tester = renewed.split_forward(train, test) if is_forward else renewed.split(train, test)
    matrix = rerun(trainer, recipe)
    if not len(scored := np.flatnonzero(tester.scorable)):
        raise FitError("The training rows lack the levels of all test rows.")
    rows = tester.rows.take(scored)

    def losses(predictions: Array) -> Array:
        totals = summed_losses(rows.y, predictions[:, scored], recipe.loss, rows.total_weights)
        # A prediction outside the loss's range is a failure of the method, not a missing value.
        return np.where(np.isnan(totals), np.inf, totals)

    found = np.full(len(rivals) + 1, np.nan)
    for place, rival in enumerate(rivals):
        with contextlib.suppress(FitFailed):
            found[place] = losses(rival(Training(matrix, tester))[None])[0]
    good, coef = np.flatnonzero(matrix.scored.fits.good), matrix.scored.fits.coef
    parts = np.array_split(good, min(len(good), 1 + len(good) * math.prod(tester.shape) // _MOST_PREDICTIONS))
    with np.errstate(all="ignore"):
        found[-1] = min(losses(tester.score_rows(matrix.candidates(part), coef[part])).min() for part in parts)
    return _Tested(found / (len(rows) if is_forward else rows.total_units), estimator.rows.places[test[scored]])


def _at_random(
    one_split: Callable[[Estimator, Split], _Tested],
    estimator: Estimator,
    scheme: Scheme,
    held_out: int,
    rng: np.random.Generator,
) -> _Tested:
    if region := scheme.region(estimator.rows, held_out, rng):
        return one_split(estimator, region)
    sample, train, test = split_units(estimator, held_out, rng)
    return one_split(sample, (train, test))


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

    Parameters
    ----------
    res : ModelAverage
    test_size : float or int
        The share of the units to test on (rounded down), or their number; going forward, of the times.
    splits : int
        Going forward, there is at most one for each time tested.
    seed : int
        One seed gives one result, for any number of workers.
    methods : list or dict, optional
        The rivals: methods of ``reweight``, 'full' for the model with all terms, and scikit-learn estimators, which
        are fitted to that model's columns. A dict's keys are their labels. By default, the methods of ``reweight``
        that apply, except 'regularized' and those of AICc.
    n_jobs, progress
        As in :func:`gee_average`.
    """
    if not isinstance(res, ModelAverage):
        raise InputTypeError(
            f"`res` must be a ModelAverage, not {type(res).__name__}. Of a quantile process pass process[q], and of "
            "pooled imputations one of pooled.averages."
        )
    check_run_options(n_jobs, seed)
    with record_of(res).at_work(progress):
        return _evaluate(record_of(res), test_size, splits, seed, methods, n_jobs)


def _evaluate(
    record: FittedAverage, test_size: float, splits: int, seed: int | None, methods: Methods | None, n_jobs: int | None
) -> Evaluation:
    study, estimator, loss = record.study, record.restarted, record.recipe.loss.name
    by_number, runner = isinstance(test_size, int | np.integer), record.runner_of_repeats(n_jobs)
    size = whole_number(test_size, "test_size", 1) if by_number else in_range(test_size, "test_size")
    rivals = read_rivals(record, methods, seed)
    scheme = record.recipe.scheme
    timeline, splits = scheme.timeline(estimator.rows), check_repeats(splits, "splits", 1, len(estimator.rows))
    one_split = partial(_one_split, record.recipe, list(rivals.values()), timeline is not None)
    if timeline is None:
        units, word = estimator.rows.total_units, study.unit_word
        held_out = _units_held_out(size, units)
        found = repeat(partial(_at_random, one_split, estimator, scheme, held_out), splits, seed, runner, "Splits")
        design = f"with {held_out} of {units} {word}s held out"
        design += " as one region" if isinstance(scheme, Blocks) else " in stretches" * isinstance(scheme, Stretches)
        caution = "Standard errors cover the choice of splits from this one sample, not the sampling of the data."
    else:
        held_out, word = timeline.held_out(size, "test_size"), "row"
        found = for_each(partial(one_split, estimator), timeline.later(held_out, splits), runner, "Splits")
        design = f"forward through the last {held_out} of {timeline.count} times, at a horizon of {timeline.horizon}"
        caution = "Standard errors take the splits as independent, which neighbouring periods may not be."
    done = {number: result for number, result in enumerate(found) if result is not None}
    values, index = np.array([split.losses for split in done.values()]), pd.Index(list(done), name="split")
    notes = [f"{loss[0].upper()}{loss[1:]} per test {word}, over {counted(len(done), 'split')} {design}."]
    if len(done) < len(found):
        failed = f"No candidate could be fitted in {len(found) - len(done)} of {len(found)} splits, which are left out."
        notes[0] += f" {failed}"
        warn(failed, CandidateWarning)
    for doubt in _doubts(list(rivals), values[:, :-1], loss):
        notes.append(doubt)
        warn(doubt, CandidateWarning)
    rows, time = estimator.rows, None if timeline is None else study.sample.time
    return Evaluation(
        pd.DataFrame(values[:, :-1], index, list(rivals)),
        pd.Series(values[:, -1], index, name="best_single"),
        [study.labels_of_units(rows.unit[split.rows]) for split in done.values()],
        "\n".join(filter(None, [*notes, record.text.held_out_note if timeline is None else "", caution])),
        time and [time.labels[np.unique(time.codes[study.order[split.rows]])] for split in done.values()],
    )
