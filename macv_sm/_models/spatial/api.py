"""The entry function ``sar_average``."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd

from macv_sm._inputs import table
from macv_sm._inputs.columns import complete_column
from macv_sm._inputs.entry import formula_entry
from macv_sm._inputs.options import (
    MAX_CANDIDATES,
    Candidates,
    CovType,
    CrossValidation,
    Engine,
    Keep,
    Missing,
    read_options,
)
from macv_sm._inputs.prepared import from_table
from macv_sm._models.spatial import weights
from macv_sm._models.spatial.average import SpatialAverage
from macv_sm._models.spatial.study import SpatialSettings, SpatialStudy
from macv_sm._results.fitting import fit_as
from macv_sm._support import listing, warn
from macv_sm._types import Column, LossOption, Table, WeightMatrices
from macv_sm.exceptions import DataWarning, InputError, InputTypeError


@formula_entry
def sar_average(
    formula: str,
    data: Table,
    w: WeightMatrices,
    *,
    method: Literal["ml", "adjusted_ml", "ols"] = "ml",
    standardize: bool = True,
    ids: Column | None = None,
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
    """Average spatial lag models, y = rho W y + X b + e, over terms and weight matrices.

    Parameters
    ----------
    formula : str
    data : DataFrame or GeoDataFrame
        One row per unit.
    w : matrix or dict of matrices
        A libpysal ``Graph`` or ``W``, a sparse or dense matrix, a table with ``focal`` and ``neighbor``
        columns, or a GAL or GWT path. In a dict, None is the model without a lag.
    method : 'ml', 'adjusted_ml' or 'ols'
    standardize : bool
        Scale each row of a copy of each matrix to sum to 1.
    ids : str or array, optional
        Each row's id in the weights. By default the index is used where its labels are the weights' ids.
    {shared}
    """
    options = read_options(locals())
    if engine != "auto":
        raise InputError("statsmodels has no spatial lag model, so sar_average has only engine='auto'.")
    if not isinstance(standardize, bool | np.bool_):
        raise InputTypeError(f"`standardize` must be True or False, not {standardize!r}.")
    frame, labels = table.as_frame(data), None
    if ids is not None:
        given = table.column_or_array(frame, ids, "ids")
        if given.isna().any():
            raise InputError("`ids` has missing values. Every row needs its id, even one that will be dropped.")
        labels = pd.Index(complete_column(given))
    matrices = {
        name: None if matrix is None else weights.aligned(matrix, name, frame.index, labels)
        for name, matrix in weights.named(w).items()
    }
    settings = SpatialSettings(formula, matrices, method, bool(standardize))
    study = SpatialStudy(from_table(frame, options, ids=ids), options, settings)
    if islands := study.islands():
        found = "; ".join(f"in {name!r}: {listing(units, 10)}" for name, units in islands.items())
        warn(f"Some units are islands, with no neighbour, and their lag is 0: {found}.", DataWarning)
    return fit_as(SpatialAverage, study)
