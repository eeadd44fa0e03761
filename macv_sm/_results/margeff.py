"""``MarginalEffects``: the public view of the effects and their errors."""

from typing import TYPE_CHECKING

import pandas as pd

from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.coefficients import interval_columns
from macv_sm._inference.margeff import Effects

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class MarginalEffects:
    """What ``get_margeff`` returns.

    With ``by`` or ``at='all'`` the index is the variable and then the group or row. For ``at='all'`` the four
    attributes are rows by variables, as in statsmodels.
    """

    def __init__(self, effects: Effects, record: FittedAverage) -> None:
        self._effects, self._record = effects, record

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``dy/dx`` (or the name of another ``method``), ``std_err``, ``z``, ``p_value``, ``lower`` and ``upper``."""
        return self._effects.table(alpha).to_frame()

    def _column(self, position: int) -> pd.Series | pd.DataFrame:
        values = self.summary_frame().iloc[:, position]
        if self._effects.at != "all":
            return values
        names = values.index.get_level_values(0).unique().rename(None)
        rows = self._record.study.index.copy()
        return pd.DataFrame(values.to_numpy().reshape(len(names), len(rows)).T, rows, names, copy=True)

    @property
    def margeff(self) -> pd.Series | pd.DataFrame:
        """The effects."""
        return self._column(0)

    @property
    def margeff_se(self) -> pd.Series | pd.DataFrame:
        """Their standard errors."""
        return self._column(1)

    @property
    def tvalues(self) -> pd.Series | pd.DataFrame:
        """The effects over their standard errors."""
        return self._column(2)

    @property
    def pvalues(self) -> pd.Series | pd.DataFrame:
        """Two-sided."""
        return self._column(3)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The intervals, in columns 0 and 1."""
        return interval_columns(self.summary_frame(alpha))

    def summary(self, alpha: float = 0.05) -> "Summary":
        """The effects as a statsmodels ``Summary``."""
        from macv_sm._reports.other_summaries import summarise_effects

        return summarise_effects(self._record, self._effects, alpha)
