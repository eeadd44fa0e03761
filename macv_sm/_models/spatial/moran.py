"""Moran's I of the leave-out residuals, by esda."""

import numpy as np
import pandas as pd
from scipy import sparse

from macv_sm._core.candidates import NONE
from macv_sm._fitted.predictions import leave_out_residuals
from macv_sm._fitted.record import FittedAverage
from macv_sm._models.spatial.models import SLX
from macv_sm._models.spatial.study import SpatialStudy
from macv_sm._models.spatial.weights import among, with_row_sums
from macv_sm._support import quiet, warn
from macv_sm.exceptions import DataWarning, UnavailableError


def _doubt(record: FittedAverage[SpatialStudy]) -> str:
    estimator = record.study.estimator
    if all(estimator.model_of(candidate) in (NONE, SLX) for candidate in record.average.candidates):
        return ""
    if part := record.recipe.scheme.part:
        return f"The residuals of neighbours in one {part} are correlated"
    return "With predictor='best', neighbours' residuals are correlated, against the sign of rho," * (
        estimator.predictor == "best"
    )


def moran(record: FittedAverage[SpatialStudy]) -> pd.DataFrame:
    """Among the units in the criterion."""
    try:
        from esda import Moran
        from libpysal.weights import WSP
    except ImportError as error:
        raise ImportError("moran() needs esda: install macv-sm with the 'spatial' extra.") from error

    study, residuals = record.study, leave_out_residuals(record).to_numpy()
    if not (matrices := study.estimator.matrices):
        raise UnavailableError("Moran's I needs a weight matrix, and this average has none.")
    if doubt := _doubt(record):
        warn(f"{doubt} even under the true model, so the p-values of Moran's I do not test the fit.", DataWarning)
    units, rows = np.flatnonzero(~np.isnan(residuals)), []
    for matrix in matrices.values():
        links = among(matrix, units)
        if len(units) < 4 or not links.nnz:
            rows.append([np.nan] * 4)
            continue
        with quiet():
            w = WSP(sparse.csr_matrix(with_row_sums(links, 1.0) if study.settings.standardize else links)).to_W(True)
            test = Moran(residuals[units], w, transformation="O", permutations=0)
        rows.append([test.I, test.EI, test.z_rand, test.p_rand])
    return pd.DataFrame(rows, pd.Index(list(matrices), name="w"), ["I", "expected", "z", "p_value"], dtype=float)
