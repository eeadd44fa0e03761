"""``MarginalEffects``: the public view of the effects and their errors."""

from typing import TYPE_CHECKING

import pandas as pd

from macv_sm._inference.coefficients import interval_columns, wald_table
from macv_sm._inference.margeff import Effects

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class MarginalEffects:
    """What ``get_margeff`` returns. The standard errors are unconditional, and treat the weights as given."""

    def __init__(self, effects: Effects, response: str) -> None:
        self._effects, self._response = effects, response

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``dy/dx``, ``std_err``, ``z``, ``p_value``, ``lower`` and ``upper`` for each variable."""
        return wald_table(self._effects.estimates.copy(), self._effects.errors, alpha)

    @property
    def margeff(self) -> pd.Series:
        """The effects."""
        return self.summary_frame()["dy/dx"]

    @property
    def margeff_se(self) -> pd.Series:
        """Their standard errors."""
        return self.summary_frame()["std_err"]

    @property
    def tvalues(self) -> pd.Series:
        """The effects over their standard errors."""
        return self.summary_frame()["z"]

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from the normal distribution."""
        return self.summary_frame()["p_value"]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal intervals, in columns 0 and 1."""
        return interval_columns(self.summary_frame(alpha))

    def summary(self, alpha: float = 0.05) -> "Summary":
        """The effects as a statsmodels ``Summary``."""
        from macv_sm._reports.other_summaries import summarise_effects

        return summarise_effects(self.summary_frame(alpha), alpha, self._response, self._effects.notes)
