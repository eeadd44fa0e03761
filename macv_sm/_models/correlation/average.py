"""``CorrelationAverage``."""

from typing import TYPE_CHECKING

import pandas as pd

from macv_sm._models.correlation.study import CorrelationStudy
from macv_sm._results.model_average import ModelAverage

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.genmod.cov_struct import CovStruct


class CorrelationAverage(ModelAverage):
    """What :func:`correlation_average` returns. Its rows are the pairs of a subject's visits."""

    _study: CorrelationStudy

    @property
    def corr(self) -> pd.DataFrame:
        """The averaged correlation matrix by visit. It is positive definite, as every candidate kept is."""
        return self._study.labelled(self.params.to_numpy())

    def candidate_corr(self, label: str) -> pd.DataFrame:
        """One structure's own correlation matrix."""
        return self._study.labelled(self._outcome.scored.fits.coef[self._position(label)])

    def to_cov_struct(self) -> "CovStruct":
        """``corr`` as a fixed working correlation, for statsmodels' ``GEE`` or for :func:`gee_average`."""
        from macv_sm._glm.fixed import FixedCorrelation

        return FixedCorrelation(self.corr)

    def plot_correlation(self, *, ax: "Axes | None" = None) -> "Figure":
        """``corr`` as a heat map."""
        from macv_sm._reports import plots

        return plots.correlation(self.corr, ax)
