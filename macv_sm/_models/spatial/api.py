"""The entry function ``sar_average``, and its result, which adds spatial predictions and impacts."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Literal

import numpy as np
import pandas as pd

from macv_sm._checks import checks_keywords, choose
from macv_sm._fitted import predictions, tables
from macv_sm._inputs.entry import Call, formula_entry
from macv_sm._inputs.options import MAX_CANDIDATES, Candidates, CovType, CrossValidation, Engine, Keep, Missing
from macv_sm._inputs.tables import table
from macv_sm._models.spatial.models import read_models
from macv_sm._models.spatial.post.impacts import Impacts, impact_table, reduced_form
from macv_sm._models.spatial.post.moran import moran
from macv_sm._models.spatial.study import SpatialSettings, SpatialStudy
from macv_sm._models.spatial.weights.matching import matched, unit_ids
from macv_sm._results.fitting import fit_as
from macv_sm._results.model_average import ModelAverage, may_be_long, record_of
from macv_sm._support import listing, warn
from macv_sm._types import Column, LossOption, Table, WeightMatrices
from macv_sm.exceptions import DataWarning, InputError, InputTypeError


class SpatialAverage(ModelAverage):
    """What :func:`sar_average` returns: a :class:`ModelAverage` with spatial predictions and impacts."""

    @property
    def matrix_weights(self) -> pd.Series:
        """The summed weight of the candidates that use each weight matrix."""
        return tables.level_weights(record_of(self), "w")

    @property
    def model_weights(self) -> pd.Series:
        """The summed weight of each spatial model, and under 'none' of the candidates without a matrix."""
        return tables.level_weights(record_of(self), "model")

    @checks_keywords
    def predict(  # type: ignore[override]
        self, newdata: Table | None = None, *, w: WeightMatrices = None, kind: str = "conditional"
    ) -> pd.Series:
        """The averaged prediction.

        Parameters
        ----------
        newdata : DataFrame, optional
            New units, or without ``w`` the observed units with other covariates.
        w : matrix or dict of matrices, optional
            The new units' weights (rows) to the observed units (columns), by the names used in fitting.
            A labelled table, ``Graph`` or ``W`` that holds both sets of ids also works.
        kind : 'conditional' or 'reduced'
            Use the other units' observed responses, by the average's ``predictor``, or the covariates alone.
        """
        record = record_of(self)
        target = predictions.target_of(record, newdata, {"w": w})
        if _is_conditional(kind):
            return predictions.predict(record, target)
        values = reduced_form(record, target.estimator, record.heaviest)
        return pd.Series(record.weights[record.heaviest] @ values, target.labels, name=record.study.response_name)

    @checks_keywords
    def predict_candidates(  # type: ignore[override]
        self, newdata: Table | None = None, *, w: WeightMatrices = None, kind: str = "conditional"
    ) -> pd.DataFrame:
        """Each candidate's prediction; the arguments are those of :meth:`predict`."""
        record = record_of(self)
        target = predictions.target_of(record, newdata, {"w": w})
        frame, admitted = predictions.predict_candidates(record, target), record.matrix.admitted
        if not _is_conditional(kind):
            frame.iloc[:, admitted] = reduced_form(record, target.estimator, admitted).T
        return frame

    def impacts(self) -> pd.DataFrame:
        """The ``direct``, ``indirect`` and ``total`` impacts of each column, averaged over the candidates.

        They are the mean diagonal entry, the rest, and the mean row sum of (I - rho W)^-1 (b I + t W).
        """
        return impact_table(record_of(self))

    @may_be_long
    def get_impacts(self) -> Impacts:
        """The same impacts with their standard errors, tests and intervals."""
        return Impacts(record_of(self), self)

    def moran(self) -> pd.DataFrame:
        """Moran's ``I`` of the residuals for each matrix, with its ``expected`` value, ``z`` and ``p_value``.

        These are the leave-out residuals, unless the predictor, the folds or least squares would correlate those under
        a true model. They are then the errors of the fit to the whole map. The test is two-sided, under randomisation.
        It needs esda.
        """
        return moran(record_of(self))


def _is_conditional(kind: str) -> bool:
    return choose(kind, ("conditional", "reduced", "reduced_form"), "kind") == "conditional"


@formula_entry
def sar_average(
    formula: str,
    data: Table,
    w: WeightMatrices,
    *,
    model: str | Iterable[str] = "lag",
    method: Literal["ml", "adjusted_ml", "ols"] = "ml",
    predictor: Literal["signal", "best"] = "signal",
    standardize: bool = True,
    ids: Column | Mapping[str, Column] | None = None,
    candidates: Candidates = "all",
    keep: Keep = None,
    max_terms: int | None = None,
    cv: CrossValidation = "seal",
    guard: bool = True,
    loss: LossOption = None,
    rule: str = "optimal",
    cov_type: CovType = "encompassing",
    engine: Engine = "auto",
    missing: Missing = "drop",
    n_jobs: int | None = None,
    progress: bool | None = None,
    seed: int | None = 0,
    max_candidates: int = MAX_CANDIDATES,
    max_memory: float | None = None,
) -> SpatialAverage:
    """Average spatial regressions over terms, weight matrices and models.

    Parameters
    ----------
    formula : str
    data : DataFrame or GeoDataFrame
        One row per unit.
    w : matrix or dict of matrices
        A libpysal ``Graph`` or ``W``, a sparse or dense matrix, a table with ``focal`` and ``neighbor``
        columns, or a GAL or GWT path. In a dict, None is the model without a lag.
    model : str or list of str
        One or several of 'lag', y = rho W y + X b + e; 'error', y = X b + u with u = lambda W u + e; 'durbin', the
        lag model with W X beside X; and 'slx', y = X b + W X t + e.
    method : 'ml', 'adjusted_ml' or 'ols'
    predictor : 'signal' or 'best'
        What is predicted, for the weights and by ``predict``: y less its error e, as in the paper, or the mean of y
        given all other responses.
    standardize : bool
        Scale each row of a copy of each matrix to sum to 1.
    ids : str, array or dict of those, optional
        Each row's id in the weights, or by name in each matrix. By default the index is used where its labels are
        the weights' ids.
    {shared}
    """
    call = Call(locals())
    if engine != "auto":
        raise InputError("statsmodels has no spatial model, so sar_average has only engine='auto'.")
    if not isinstance(standardize, bool | np.bool_):
        raise InputTypeError(f"`standardize` must be True or False, not {standardize!r}.")
    frame, models = table.as_frame(data), read_models(model)
    settings = SpatialSettings(formula, matched(w, frame, ids), method, bool(standardize), models, predictor)
    study = SpatialStudy(call.source(frame, ids=unit_ids(ids)), call.options, settings)
    if islands := study.islands():
        found = "; ".join(f"in {name!r}: {listing(units, 10)}" for name, units in islands.items())
        warn(f"Some units are islands, with no neighbour, and their lag is 0: {found}.", DataWarning)
    return fit_as(SpatialAverage, study)
