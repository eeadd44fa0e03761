"""The result of ``average``, whose predictions take the models' own keywords."""

from __future__ import annotations

import pandas as pd

from macv_sm._fitted import predictions
from macv_sm._results.model_average import ModelAverage, record_of
from macv_sm._types import Column, Table


class GenericAverage(ModelAverage):
    """What :func:`average` returns: a :class:`ModelAverage` whose predictions take the models' own keywords."""

    def predict(self, newdata: Table | None = None, **per_row: Column | None) -> pd.Series:
        """The averaged prediction. Pass what the models were built with: ``offset``, ``exog_infl`` and so on."""
        record = record_of(self)
        return predictions.predict(record, predictions.target_of(record, newdata, per_row))

    def predict_candidates(self, newdata: Table | None = None, **per_row: Column | None) -> pd.DataFrame:
        """Each candidate's prediction; the arguments are those of :meth:`predict`."""
        record = record_of(self)
        return predictions.predict_candidates(record, predictions.target_of(record, newdata, per_row))
