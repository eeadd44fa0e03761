"""The result of ``average``."""

from typing import Any

import pandas as pd

from macv_sm._results.model_average import ModelAverage


class GenericAverage(ModelAverage):
    """What :func:`average` returns: a :class:`ModelAverage` whose predictions take the models' own keywords."""

    def predict(self, newdata: Any = None, **per_row: Any) -> pd.Series:
        """The averaged prediction. Pass what the models were built with: ``offset``, ``exog_infl`` and so on."""
        return self._predict(*self._target(newdata, per_row))

    def predict_candidates(self, newdata: Any = None, **per_row: Any) -> pd.DataFrame:
        """Each candidate's prediction; the arguments are those of :meth:`predict`."""
        return self._predict_candidates(*self._target(newdata, per_row))
