"""The public views of what follows from an average, with its errors: predictions, means, marginal effects and draws."""

from __future__ import annotations

from collections.abc import Hashable

import pandas as pd

from macv_sm._checks import checks_keywords
from macv_sm._fitted.predictions import crossed_labels, labelled, long_frame, target_of
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.adjusted import AdjustedMeans
from macv_sm._inference.bootstrap import Draws
from macv_sm._inference.margins.margeff import Margins
from macv_sm._inference.pooling import Pool
from macv_sm._inference.wald import Estimates, Inference, interval_frame
from macv_sm._results.column import Average, TableColumn
from macv_sm._support import Array
from macv_sm._types import Axes, Column, Figure, Summary, Table
from macv_sm.exceptions import UnavailableError


class Prediction:
    """What ``get_prediction`` returns. Its intervals are for the mean response, and not for a new one.

    For categories the attributes have a column for each level, and the tables a row for each row and level.
    """

    def __init__(self, means: Inference, rows: pd.Index, levels: pd.Index | None) -> None:
        self._means, self._rows, self._levels = means, rows, levels

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    @property
    def predicted_mean(self) -> pd.Series | pd.DataFrame:
        """The averaged prediction, on the response scale."""
        return labelled(self._means.values, self._rows, self._levels, "mean")

    @property
    def se_mean(self) -> pd.Series | pd.DataFrame:
        """The standard error of the averaged prediction."""
        return labelled(self._means.errors, self._rows, self._levels, "mean_se")

    predicted, se = predicted_mean, se_mean

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The encompassing model's intervals, from its link's scale and extended to hold the mean: columns 0 and 1."""
        table = self.summary_frame(alpha)
        return interval_frame(table.to_numpy()[:, -2:], table.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper`` for each row."""
        return long_frame(_mean_columns(self._means, alpha), self._rows, self._levels)


class Means:
    """What ``get_means`` returns. The index has a level for each variable and, for categories, one for the response."""

    def __init__(self, means: AdjustedMeans) -> None:
        self._means, self._estimates = means, means.means

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``, as in :class:`Prediction`."""
        return long_frame(_mean_columns(self._estimates, alpha), self._means.labels_of(self._means.grid), None)

    @checks_keywords
    def contrast(
        self, variable: str, scale: str = "difference", *, reference: Hashable | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Compare the means at each value of ``variable`` with those at its ``reference``, other variables being equal.

        ``scale`` is 'difference' or 'ratio'. The reference is by default a factor's own, and otherwise the first value.
        The columns are ``estimate`` and the others of :meth:`ModelAverage.to_frame`. A ratio is tested against 1.
        """
        return self._means.contrasts(variable, scale, reference, alpha).to_frame()

    @checks_keywords
    def plot(self, x: str | None = None, *, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """The means with their intervals, along ``x`` and with a line for each value of any other variables.

        By default ``x`` is the variable with the most values.
        """
        from macv_sm._reports.curves import adjusted_means

        return adjusted_means(self._means, x, alpha, ax)


def _mean_columns(means: Inference, alpha: float) -> dict[str, Array]:
    names = "mean", "mean_se", "mean_ci_lower", "mean_ci_upper"
    return dict(zip(names, [means.values, means.errors, *means.bounds(alpha)]))


class MarginalEffects:
    """What ``get_margeff`` returns.

    With ``by`` or ``at='all'`` the index is the variable and then the group or row; for categories the level comes
    last. As in statsmodels, the four attributes have a column for each level, and for ``at='all'`` a row for each row.
    """

    def __init__(self, effects: Margins, source: FittedAverage | Pool, average: Average) -> None:
        self._effects, self._source, self._average = effects, source, average
        self._table, self._at = effects.table, effects.at
        self._study = (source.first if isinstance(source, Pool) else source).study

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``dy/dx`` (or the name of another ``method``), ``std_err``, ``z``, ``p_value``, ``lower`` and ``upper``.

        The test and the interval are the encompassing model's, whose effects follow as ``full``.
        """
        return self._table(alpha).to_frame()

    def _column(self, position: int) -> pd.Series | pd.DataFrame:
        values = self.summary_frame().iloc[:, position]
        levels, rows = self._study.levels, self._study.table_labels
        if self._at != "all":
            if levels is None:
                return values
            labels = values.index[:: len(levels)].droplevel(-1)
            return pd.DataFrame(values.to_numpy().reshape(-1, len(levels)), labels, levels.copy(), copy=True)
        names, count = values.index.get_level_values(0).unique().rename(None), 1 if levels is None else len(levels)
        by_row = values.to_numpy().reshape(len(names), len(rows), count).swapaxes(0, 1).reshape(len(rows), -1)
        return pd.DataFrame(by_row, rows, names if levels is None else crossed_labels(names, levels), copy=True)

    @property
    def margeff(self) -> pd.Series | pd.DataFrame:
        """The effects."""
        return self._column(0)

    @property
    def margeff_se(self) -> pd.Series | pd.DataFrame:
        """The standard errors of the effects."""
        return self._column(1)

    @property
    def tvalues(self) -> pd.Series | pd.DataFrame:
        """The test statistics: by default the encompassing model's effects over their standard errors."""
        return self._column(2)

    @property
    def pvalues(self) -> pd.Series | pd.DataFrame:
        """The two-sided p-values of the effects."""
        return self._column(3)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The intervals, in columns 0 and 1."""
        return self._table(alpha).intervals()

    def summary(self, alpha: float = 0.05) -> Summary:
        """The effects as a statsmodels ``Summary``."""
        from macv_sm._reports.summary import summarise_effects

        return summarise_effects(self._source, self._labelled(alpha), self._at, alpha, self._effects.notes)

    def as_column(self) -> TableColumn:
        """The effects as a column for ``summary_col``, maketables or stargazer."""
        where = {"overall": "averaged", "all": "by row", "zero": "at zero"}.get(self._at, f"at the {self._at}s")
        return TableColumn(self._labelled, f"{self._effects.name}, {where}", self._average)

    def _labelled(self, alpha: float) -> Estimates:
        """Return the table with one text as the label of each effect."""
        table = self._table(alpha)
        if not isinstance(index := table.labels, pd.MultiIndex):
            return table
        inner = ["row" if self._at == "all" else index.names[1], *index.names[2:]]
        starts = [f"{name} = " for name in inner[: len(inner) - (self._study.levels is not None)]]
        labels = [" | ".join([name, *map("{}{}".format, [*starts, ""], levels)]) for name, *levels in index]
        return table._replace(labels=labels)


class Bootstrap:
    """What ``bootstrap`` returns.

    Intervals for coefficients and predictions take a ``method``. 'encompassing' is that of ``ModelAverage.conf_int``
    with the draws in place of the jackknife, and holds its level. 'percentile' covers a weak effect too seldom. It is
    the default only under ``cov_type='unconditional'``.

    Attributes
    ----------
    draws : int
        The draws that gave an average.
    failed : int
        Those in which no candidate could be fitted.
    """

    def __init__(self, drawn: Draws) -> None:
        self._drawn = drawn
        self.draws, self.failed = len(drawn.averages), drawn.failed

    def __repr__(self) -> str:
        return f"<Bootstrap of {self._drawn.record.study.title}: {self.draws} draws>"

    @property
    def params(self) -> pd.DataFrame:
        """The averaged coefficients, draws by coefficients."""
        return self._drawn.params()

    @property
    def weights(self) -> pd.DataFrame:
        """The weights, draws by candidates. A draw of a search may put some on candidates not listed here."""
        return self._drawn.weights()

    @property
    def importance(self) -> pd.DataFrame:
        """The terms' summed weights, draws by terms."""
        return self._drawn.importance()

    @property
    def bse(self) -> pd.Series:
        """The coefficients' standard deviations over the draws."""
        return self._drawn.standard_errors()

    @checks_keywords
    def conf_int(self, alpha: float = 0.05, *, method: str | None = None) -> pd.DataFrame:
        """Intervals for the coefficients, in columns 0 and 1."""
        return self._drawn.param_intervals(alpha, method)

    def weights_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each candidate's ``weight``, its percentile interval, and the share of draws in which it had any."""
        return self._drawn.weight_intervals(alpha)

    def predict(
        self, newdata: Table | None = None, alpha: float = 0.05, *, method: str | None = None, **extras: Column
    ) -> pd.DataFrame:
        """The ``prediction`` with an interval for what it estimates (not for a new response).

        Other keywords are as in ``ModelAverage.predict``.
        """
        if "times" in self._drawn.record.study.target_keywords:
            raise UnavailableError(
                "A draw keeps no baseline hazard. For the intervals of a curve use get_prediction()."
            )
        return self._drawn.prediction_intervals(target_of(self._drawn.record, newdata, extras), alpha, method)

    @checks_keywords
    def summary(self, alpha: float = 0.05, *, method: str | None = None) -> Summary:
        """The coefficients and the weights, with their intervals."""
        from macv_sm._reports.summary import summarise_bootstrap

        return summarise_bootstrap(self._drawn, alpha, method)
