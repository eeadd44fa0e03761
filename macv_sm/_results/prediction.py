"""``Prediction``: the public view of mean predictions and their errors."""

import pandas as pd

from macv_sm._inference.coefficients import interval_columns
from macv_sm._inference.means import Means


class Prediction:
    """What ``get_prediction`` returns. Its intervals are for the mean response, and not for a new one."""

    def __init__(self, means: Means) -> None:
        self._means = means

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    @property
    def predicted_mean(self) -> pd.Series:
        """The averaged prediction, on the response scale."""
        return self.summary_frame()["mean"]

    @property
    def se_mean(self) -> pd.Series:
        """Its standard error."""
        return self.summary_frame()["mean_se"]

    predicted, se = predicted_mean, se_mean

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The intervals, in columns 0 and 1. They stop at the edge of the mean's range, such as 0 and 1."""
        return interval_columns(self.summary_frame(alpha))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper`` for each row."""
        means = self._means
        columns = [means.values.to_numpy(), means.errors, *means.bounds(alpha)]
        names = ("mean", "mean_se", "mean_ci_lower", "mean_ci_upper")
        return pd.DataFrame(dict(zip(names, columns)), means.values.index.copy(), copy=True)
