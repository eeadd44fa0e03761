"""Moran's I of the centred residuals e, (n / sum W) e'We / e'e, by esda."""

import numpy as np
import pandas as pd
from scipy import sparse

from macv_sm._core.candidates.candidate import NONE
from macv_sm._core.repeating import refitted_consistently
from macv_sm._fitted.predictions import leave_out_residuals
from macv_sm._fitted.record import FittedAverage
from macv_sm._models.spatial.models import SLX
from macv_sm._models.spatial.study import SpatialStudy
from macv_sm._models.spatial.weights.forms import among, with_row_sums
from macv_sm._process import quiet
from macv_sm._support import Array
from macv_sm.exceptions import UnavailableError


def _residuals(record: FittedAverage[SpatialStudy]) -> Array:
    """Return estimates of the independent errors e in S y = D b + e, and NaN outside the criterion.

    The leave-out residuals are such estimates only for the signal of one unit at a time, from a consistent fit. Those
    of the best predictor are S'e, those of one fold or block share its missing responses, and least squares overstates
    rho. There the errors of the fit to the whole map stand in.
    """
    study, residuals = record.study, leave_out_residuals(record).to_numpy()
    estimator, average = study.estimator, record.average
    models = {estimator.model_of(candidate) for candidate in average.candidates}
    is_plain = estimator.predictor == "signal" and estimator.consistent is estimator
    if not record.recipe.scheme.part and (is_plain or models <= {NONE, SLX}):
        return residuals
    with quiet():
        errors = estimator.rows.y - refitted_consistently(estimator, average).predict(estimator.with_signal)
    return np.where(np.isnan(residuals), np.nan, study.in_callers_order(errors))


def moran(record: FittedAverage[SpatialStudy]) -> pd.DataFrame:
    """Return the test for each matrix, among the units in the criterion."""
    try:
        from esda import Moran
        from libpysal.weights import WSP
    except ImportError as error:
        raise ImportError("moran() needs esda: install macv-sm with the 'spatial' extra.") from error

    study, residuals = record.study, _residuals(record)
    if not (matrices := study.estimator.matrices):
        raise UnavailableError("Moran's I needs a weight matrix, and this average has none.")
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
