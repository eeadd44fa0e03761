"""``Evaluation``: the methods' test losses, their forecasts, and their comparison with a benchmark."""

import textwrap

import numpy as np
import pandas as pd

from macv_sm._checks import checks_keywords
from macv_sm._evaluation.benchmark import Benchmark, Kind, read_benchmark
from macv_sm._evaluation.diebold_mariano import Accuracy, equal_accuracy, fewest_times
from macv_sm._evaluation.rivals import AVERAGING
from macv_sm._evaluation.splits import Splits, Tested
from macv_sm._inputs.candidates import unique_labels
from macv_sm._support import Array, counted, listing, warn
from macv_sm._types import Axes, Figure, Summary
from macv_sm._weights.log_score import LogScore
from macv_sm.exceptions import CandidateWarning, DataWarning, FitError
from macv_sm.losses import GaussianVariance

_REGRET = (
    "The regret is the loss less that of the candidate that did best on the same split, which no method could know "
    "beforehand."
)
# Losses that agree this closely differ by the solvers' tolerance or by rounding, which is not to be tested.
_SAME_LOSS = 1e-6
_WIDTH = 78


class Evaluation:
    """What :func:`evaluate` returns. Losses are per test unit, in rows by split and columns by method.

    Attributes
    ----------
    test_losses : DataFrame
        Each method's loss on the test units; NaN where it has no fit.
    best_single : Series
        The least loss of any one candidate on them, which no method could know beforehand.
    test_units : list of Index
        The units held out in each split.
    test_times : list of Index, or None
        The times tested in each split, where those run forward and ``time=`` was given.
    """

    def __init__(self, splits: Splits, methods: list[str], done: dict[int, Tested], notes: list[str]) -> None:
        self._splits, self._methods, self._done, self._notes = splits, methods, done, notes
        self._totals = np.array([split.totals for split in done.values()])
        self._sizes = np.array([split.size for split in done.values()])
        study, index, tested = splits.record.study, pd.Index(list(done), name="split"), done.values()
        self.test_losses = pd.DataFrame(self._totals / self._sizes[:, None], index, methods)
        self.best_single = pd.Series([split.best / split.size for split in tested], index, name="best_single")
        self.test_units = [study.labels_of_units(study.estimator.rows.unit[split.rows]) for split in tested]
        time = None if splits.timeline is None else study.sample.time
        self.test_times = time and [time.labels[np.unique(time.codes[study.order[split.rows]])] for split in tested]

    def __repr__(self) -> str:
        shown = self._plain().assign(regret=self.losses.mean())
        table = shown.join(self.table.iloc[:, 5:]).to_string(float_format="{:.4g}".format)
        return "\n".join([textwrap.fill(self._notes[0], _WIDTH), table, textwrap.fill(_REGRET, _WIDTH)])

    @property
    def losses(self) -> pd.DataFrame:
        """The regret, which is the paper's measure: ``test_losses`` less ``best_single``."""
        return self.test_losses.sub(self.best_single, axis=0)

    @property
    def table(self) -> pd.DataFrame:
        """By method: the mean of the regrets in ``losses``, its standard error and quartiles; the mean ``difference``
        from averaging with its paired standard error; and the share of splits in which averaging was better.

        :meth:`compare` has the plain losses.
        """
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

    @property
    def forecasts(self) -> pd.DataFrame | None:
        """The tested rows in time order, under their labels in the data; None unless the splits run forward.

        The columns are any ``time``, ``group`` and ``weight``, the ``observed`` response, and each method's forecast,
        which is NaN where it has no fit. A categorical response has a row for each ``category``: ``observed`` is then
        1 or 0, and the forecasts are probabilities.
        """
        if self._splits.timeline is None:
            return None
        study, (tested, order) = self._splits.record.study, self._in_time_order()
        sample, weights, levels = study.sample, study.estimator.rows.weights, study.levels
        rows, keys = study.order[tested], {}
        for name, extra in (("time", "time"), ("group", "groups")):
            if extra in sample.extras:
                keys[name] = sample.extras[extra].iloc[rows].array
        if weights is not None:
            keys["weight"] = weights[tested]
        frame = pd.DataFrame(keys, sample.index[rows])
        if levels is not None:
            frame = frame.iloc[np.repeat(np.arange(len(rows)), len(levels))].assign(category=np.tile(levels, len(rows)))
        values = np.concatenate([[split.observed, *split.forecasts] for split in self._done.values()], axis=-1)
        for name, column in zip(unique_labels([*frame, "observed", *self._methods])[frame.shape[1] :], values):
            frame[name] = column[..., order].T.ravel()
        return frame

    def _in_time_order(self) -> tuple[Array, Array]:
        """Return the estimator's rows that were tested, once each, and their first places among all splits' rows."""
        rows, places = np.unique(np.concatenate([split.rows for split in self._done.values()]), return_index=True)
        timeline = self._splits.timeline
        order = slice(None) if timeline is None else np.argsort(timeline.times[rows], kind="stable")
        return rows[order], places[order]

    @checks_keywords
    def compare(self, benchmark: Benchmark = AVERAGING, *, kind: Kind | None = None) -> pd.DataFrame:
        """Compare each method's plain test loss with a benchmark's and, for forecasts, test that they are equal.

        Parameters
        ----------
        benchmark : str, Series, array or DataFrame
            A method of this evaluation; the label of a candidate, which is then fitted to each training set; or your
            own forecasts of the response, as a column's name or with a value for each row of the data. A Series needs
            only the tested rows. For a categorical response, a DataFrame has each category's probability.
        kind : 'method', 'candidate' or 'column', optional
            What the name refers to, if it could be more than one of those.

        Returns
        -------
        DataFrame
            A row for each method and for the benchmark. ``loss`` is the mean over all that was tested in the
            ``splits`` in which both have a fit. ``difference`` and ``ratio`` compare it with the benchmark's loss on
            the same splits. A loss whose zero depends on the response's units, such as a density's, has no ratio.
            Under ``weights`` each row's loss is multiplied by its weight, and ``weighted_mean`` divides by their sum.

            If the splits run forward, ``statistic``, ``df`` and ``pvalue`` are those of a two-sided Diebold and
            Mariano test with fixed smoothing, on one loss difference for each time. A negative statistic favours the
            method. They are NaN for forecasts that equal the benchmark's. Random splits overlap, and have no test.
        """
        record, labels = self._splits.record, self._methods
        label, rival = read_benchmark(record, labels, benchmark, kind, self._in_time_order()[0])
        totals, by_time = self._totals, [split.by_time for split in self._done.values()]
        if rival is not None:
            further = self._splits.again(rival, list(self._done))
            labels, totals = unique_labels([*labels, label]), np.column_stack([totals, [one.totals for one in further]])
            by_time = [np.vstack([ours, theirs.by_time]) for ours, theirs in zip(by_time, further)]
        place = labels.index(label) if rival is None else len(labels) - 1
        if (missing := int(np.isnan(totals[:, place]).sum())) == len(totals):
            raise FitError(f"The benchmark {label!r} has no fit in any split. Choose a smaller model.")
        if missing:
            where = f"{missing} of {len(totals)} splits"
            warn(f"The benchmark {label!r} has no fit in {where}. All figures rest on the others.", CandidateWarning)
        table = self._against(labels, totals, place)
        if self._splits.timeline is None:
            return table
        return table.join(self._tests(labels, totals, np.hstack(by_time), place))

    def _plain(self) -> pd.DataFrame:
        return self._against(self._methods, self._totals, 0).drop(columns=["difference", "splits"])

    def _against(self, labels: list[str], totals: Array, place: int) -> pd.DataFrame:
        """Return the losses beside that of the method at ``place``. ``totals`` is (splits, methods)."""
        record, is_shared = self._splits.record, ~np.isnan(totals) & ~np.isnan(totals[:, [place]])
        loss = record.recipe.loss
        has_a_zero = not (
            isinstance(loss, GaussianVariance) or (isinstance(loss, LogScore) and record.study.continuous)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            ours, theirs = (
                np.where(is_shared, part, 0).sum(axis=0) / (self._sizes @ is_shared)
                for part in (totals, totals[:, [place]])
            )
            ratio = np.where(has_a_zero & (ours >= 0) & (theirs > 0), ours / theirs, np.nan)
            columns = {"loss": ours, "difference": ours - theirs, "ratio": ratio, "splits": is_shared.sum(axis=0)}
            if "weights" in record.study.sample.extras:
                weights = np.array([split.weight for split in self._done.values()])
                columns = {"weighted_mean": ours * (self._sizes @ is_shared) / (weights @ is_shared), **columns}
        return pd.DataFrame(columns, pd.Index(labels, name="method"))

    def _tests(self, labels: list[str], totals: Array, by_time: Array, place: int) -> pd.DataFrame:
        """Return each method's test against the one at ``place``. ``by_time`` is (methods, times)."""
        reach, found, too_short = self._splits.reach, dict.fromkeys(labels, Accuracy()), []
        is_fitted = np.repeat(~np.isnan(totals), [split.by_time.shape[1] for split in self._done.values()], axis=0).T
        for label, losses, is_shared in zip(labels, by_time, is_fitted & is_fitted[place]):
            ours, theirs = losses[is_shared], by_time[place, is_shared]
            if (
                not np.isfinite([ours, theirs]).all()
                or np.abs(ours - theirs).sum() <= _SAME_LOSS * np.abs(theirs).sum()
            ):
                continue
            found[label] = equal_accuracy(ours - theirs, reach)
            too_short += [label] * (len(ours) < fewest_times(reach))
        if too_short:
            warn(
                f"There is no test for {listing(too_short)}: forecasts up to {counted(reach, 'time')} after their "
                f"training rows need at least {fewest_times(reach)} tested times. Evaluate with a larger test_size, "
                "and with as many splits as times tested.",
                DataWarning,
            )
        return pd.DataFrame(list(found.values()), labels, dtype=float)

    def summary(self) -> Summary:
        """The plain test losses, and then the regrets of :attr:`table`, as a statsmodels ``Summary``."""
        from macv_sm._reports.report import Report, frame_table

        table, plain = self.table, self._plain()
        frames = [
            plain.rename(columns={"ratio": "ratio to averaging"}).dropna(axis=1, how="all").rename_axis("Test loss"),
            table.iloc[:, :5].rename_axis("Regret"),
            table.iloc[1:, 5:].rename_axis("Against averaging"),
        ]
        notes = [self._notes[0], _REGRET, *self._notes[1:]]
        return Report("Out-of-sample Comparison", [frame_table(frame) for frame in frames], notes)

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """A box plot of the regrets in :attr:`losses` with the means marked. Points past the whiskers are not drawn."""
        from macv_sm._reports import plots

        return plots.loss_boxes(self.losses, ax)
