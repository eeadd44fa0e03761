"""The result of an average of whole distributions, of which ``which`` picks what to predict."""

from __future__ import annotations

from typing import Any

import pandas as pd

from macv_sm._fitted.predictions import aimed
from macv_sm._inference.adjusted import Variables
from macv_sm._results.model_average import ModelAverage, record_of
from macv_sm._results.views import MarginalEffects, Means, Prediction
from macv_sm._types import Figure, Table


class DistributionAverage(ModelAverage):
    """A :class:`ModelAverage` whose predictions, means and effects take ``which``.

    By default that is 'mean', the mean of the observed response. Each averaging function lists its other quantities.
    """

    def _aimed(self, keywords: dict[str, Any]) -> tuple[ModelAverage, dict[str, Any]]:
        record, others = aimed(record_of(self), keywords, True)
        return ModelAverage(record), others

    def predict(self, newdata: Table | None = None, **keywords: Any) -> pd.Series | pd.DataFrame:
        """The average of the candidates' values of ``which``. Other keywords are as for any average."""
        average, others = self._aimed(keywords)
        return average.predict(newdata, **others)

    def predict_candidates(self, newdata: Table | None = None, **keywords: Any) -> pd.DataFrame:
        """Each candidate's value of ``which``, rows by candidates."""
        average, others = self._aimed(keywords)
        return average.predict_candidates(newdata, **others)

    def get_prediction(self, newdata: Table | None = None, **keywords: Any) -> Prediction:
        """The prediction of ``which``, with its standard error and interval."""
        average, others = self._aimed(keywords)
        return average.get_prediction(newdata, **others)

    def get_means(self, variables: Variables, **keywords: Any) -> Means:
        """Adjusted means of ``which``. A variable is set in every part of the model."""
        average, others = self._aimed(keywords)
        return average.get_means(variables, **others)

    def get_margeff(self, *arguments: Any, **keywords: Any) -> MarginalEffects:
        """Marginal effects on ``which``, through every part of the model. Other arguments are as for any average."""
        average, others = self._aimed(keywords)
        return average.get_margeff(*arguments, **others)

    def plot_partial(self, variable: str, **keywords: Any) -> Figure:
        """The mean of ``which`` against one variable. Other keywords are as for any average."""
        average, others = self._aimed(keywords)
        return average.plot_partial(variable, **others)
