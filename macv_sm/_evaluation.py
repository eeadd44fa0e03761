"""``evaluate``: averaging against its rivals, out of sample, on the user's own data."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from macv_sm._checks import checks_keywords, choose, in_range, whole_number
from macv_sm._core.estimator import Estimator
from macv_sm._core.parallel import Runner
from macv_sm._core.pipeline import Recipe
from macv_sm._core.repeating import for_each, repeat, rerun, split_units
from macv_sm._core.rules import OPTIMAL, RULES, available_rules
from macv_sm._core.timeline import Split
from macv_sm._fitted.reweighting import warn_of_criteria
from macv_sm._inputs.options import check_run_options
from macv_sm._results.model_average import ModelAverage, record_of
from macv_sm._support import Array, counted, warn
from macv_sm._weights.problem import summed_losses
from macv_sm.exceptions import CandidateWarning, FitError, InputError, InputTypeError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

AVERAGING = "averaging"


class Evaluation:
    """What :func:`evaluate` returns. Losses are per test unit, in rows by split and columns by method.

    Attributes
    ----------
    test_losses : DataFrame
        Each method's loss on the test units.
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
                "averaging_wins": (differences > 0).mean(),
            }
        return pd.DataFrame(columns).rename_axis("method")

    def summary(self) -> "Summary":
        """:attr:`table` as a statsmodels ``Summary``."""
        from macv_sm._reports.report import Report
        from macv_sm._reports.tables import frame_table

        table = self.table
        frames = [
            table.iloc[:, :5].rename_axis("Loss less the best candidate's"),
            table.iloc[1:, 5:].rename_axis("Against averaging"),
        ]
        return Report("Out-of-sample Comparison", [frame_table(frame) for frame in frames], self._setting.split("\n"))

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """A box plot of :attr:`losses` with the means marked. Points past the whiskers are not drawn."""
        from macv_sm._reports import frame_plots

        return frame_plots.loss_boxes(self.losses, ax)


class _Tested(NamedTuple):
    """Each method's loss followed by the best candidate's, and the ``rows`` tested."""

    losses: Array
    rows: Array


def _one_split(estimator: Estimator, recipe: Recipe, methods: list[str], is_forward: bool, split: Split) -> _Tested:
    train, test = split
    renewed = estimator.renewed(train)
    trainer, tester = renewed.split_forward(train, test) if is_forward else renewed.split(train, test)
    outcome, optimal = rerun(trainer, recipe)
    if not len(scored := np.flatnonzero(tester.scorable)):
        raise FitError("The training rows lack the absorbed levels of all test rows.")
    weights = [optimal, *(RULES[method].weights(outcome) for method in methods)]
    singles = outcome.predict(tester, np.flatnonzero(outcome.scored.fits.good))
    averages = np.array([outcome.weighted(shares).predict(tester) for shares in weights])
    rows = tester.rows.take(scored)
    losses = [summed_losses(rows.y, found[:, scored], recipe.loss, rows.weights) for found in (averages, singles)]
    # A prediction outside the loss's range is a failure of the method, not a missing value.
    of_methods, of_singles = (np.where(np.isnan(totals), np.inf, totals) for totals in losses)
    return _Tested(np.append(of_methods, of_singles.min()) / (len(rows) if is_forward else rows.n_units), test[scored])


def _at_random(
    one_split: Callable[[Split], _Tested], estimator: Estimator, held_out: int, rng: np.random.Generator
) -> _Tested:
    return one_split(split_units(estimator, held_out, rng))


def _units_held_out(test_size: float, units: int) -> int:
    held_out = int(test_size) if test_size >= 1 else int(units * test_size + 1e-9)
    if not 1 <= held_out <= units - 2:
        raise InputError(
            f"test_size={test_size} tests on {held_out} of {units} units; it must leave 1 to test and 2 to train on."
        )
    return held_out


@checks_keywords
def evaluate(
    res: ModelAverage,
    *,
    test_size: float | int = 0.3,
    splits: int = 100,
    seed: int | None = 0,
    methods: Iterable[str] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Evaluation:
    """Compare averaging with its rivals over random splits of the units into training and test sets.

    Fits, leave-out predictions, weights and any choice of candidates are redone on each training set.

    If the average's scheme runs forward in time, so does this. The last times are tested, in runs, each by an average
    of the rows at least a horizon before it. Nothing is then random.

    Parameters
    ----------
    res : ModelAverage
    test_size : float or int
        The share of the units to test on (rounded down), or their number; going forward, of the times.
    splits : int
        Going forward, there is at most one for each time tested.
    seed : int
        One seed gives one result, for any number of workers.
    methods : sequence of str, optional
        Rivals among those of ``reweight``. By default, all that apply.
    n_jobs, progress
        As in :func:`gee_average`.
    """
    if not isinstance(res, ModelAverage):
        raise InputTypeError(
            f"`res` must be a ModelAverage, not {type(res).__name__}. For a quantile process pass process[q]."
        )
    check_run_options(n_jobs, seed)
    record = record_of(res)
    study, estimator, loss = record.study, record.restarted, record.recipe.loss.name
    by_number, runner = isinstance(test_size, int | np.integer), Runner(n_jobs, progress)
    size = whole_number(test_size, "test_size", 1) if by_number else in_range(test_size, "test_size")
    rivals = [rule for rule in available_rules(record.outcome) if rule != OPTIMAL]
    if methods is not None:
        rivals = [choose(method, rivals, "method") for method in ([methods] if isinstance(methods, str) else methods)]
    warn_of_criteria(record, rivals)
    timeline, splits = record.recipe.scheme.timeline(estimator.rows), whole_number(splits, "splits", 1)
    one_split = partial(_one_split, estimator, record.recipe, rivals, timeline is not None)
    if timeline is None:
        units, word = estimator.rows.n_units, study.unit_word
        held_out = _units_held_out(size, units)
        found = repeat(partial(_at_random, one_split, estimator, held_out), splits, seed, runner, "Splits")
        design = f"with {held_out} of {units} {word}s held out"
        caution = "Standard errors cover the choice of splits from this one sample, not the sampling of the data."
    else:
        held_out, word = timeline.held_out(size, "test_size"), "row"
        found = for_each(one_split, timeline.later(held_out, splits), runner, "Splits")
        design = f"forward through the last {held_out} of {timeline.count} times, at a horizon of {timeline.horizon}"
        caution = "Standard errors take the splits as independent, which neighbouring periods may not be."
    done = {number: result for number, result in enumerate(found) if result is not None}
    values, index = np.array([own.losses for own in done.values()]), pd.Index(list(done), name="split")
    notes = [f"{loss[0].upper()}{loss[1:]} per test {word}, over {counted(len(done), 'split')} {design}."]
    if len(done) < len(found):
        failed = f"No candidate could be fitted in {len(found) - len(done)} of {len(found)} splits, which are left out."
        notes[0] += f" {failed}"
        warn(failed, CandidateWarning)
    rows, time = estimator.rows, None if timeline is None else study.sample.time
    return Evaluation(
        pd.DataFrame(values[:, :-1], index, [AVERAGING, *rivals]),
        pd.Series(values[:, -1], index, name="best_single"),
        [study.unit_labels[np.unique(rows.unit[own.rows])] for own in done.values()],
        "\n".join(filter(None, [*notes, study.held_out_note(timeline is not None), caution])),
        time and [time.labels[np.unique(time.codes[study.order[own.rows]])] for own in done.values()],
    )
