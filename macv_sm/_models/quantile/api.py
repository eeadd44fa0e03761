"""The entry functions ``quantreg_average`` and ``quantile_process``."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from macv_sm._checks import in_range
from macv_sm._fitted.diagnostics import warn_of_trouble
from macv_sm._inputs.entry import Call, formula_entry
from macv_sm._inputs.options import MAX_CANDIDATES, Candidates, CovType, CrossValidation, Engine, Keep, Missing
from macv_sm._models.quantile.process import QuantileProcess
from macv_sm._models.quantile.study import QuantileSettings, QuantileStudy
from macv_sm._results.fitting import fit_average, fit_record
from macv_sm._results.model_average import ModelAverage
from macv_sm._types import Clusters, Column, LossOption, Table
from macv_sm.exceptions import InputError


@formula_entry
def quantreg_average(
    formula: str,
    data: Table,
    *,
    q: float = 0.5,
    groups: Column | None = None,
    time: Column | None = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
    bandwidth: float | None = None,
    candidates: Candidates = "all",
    keep: Keep = None,
    max_terms: int | None = None,
    cv: CrossValidation = "exact",
    guard: bool = True,
    loss: LossOption = None,
    rule: str = "optimal",
    cov_type: CovType = "encompassing",
    cluster: Clusters | None = None,
    strata: Column | None = None,
    engine: Engine = "auto",
    missing: Missing = "drop",
    n_jobs: int | None = None,
    progress: bool | None = None,
    seed: int | None = 0,
    max_candidates: int = MAX_CANDIDATES,
    max_memory: float | None = None,
) -> ModelAverage:
    """Average linear quantile regressions under the check loss.

    Parameters
    ----------
    formula : str
    data : DataFrame
    q : float
        The level, strictly between 0 and 1.
    {panel}
    weights : str or array, optional
        Sampling weights: positive, and only relative. They multiply each row's check loss in the fits and the
        criterion, and its score in the errors.
    bandwidth : float, optional
        Smooth the fit with a Gaussian kernel of this width, in the units of the response. ``cv='seal'``
        always smooths, by default with a width chosen for each candidate.
    {shared}
    """
    call = Call(locals())
    return fit_average(QuantileStudy(call.source(data), call.options, QuantileSettings(formula, q, bandwidth)))


@formula_entry
def quantile_process(
    formula: str,
    data: Table,
    qs: Iterable[float],
    *,
    groups: Column | None = None,
    time: Column | None = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
    bandwidth: float | None = None,
    candidates: Candidates = "all",
    keep: Keep = None,
    max_terms: int | None = None,
    cv: CrossValidation = "exact",
    guard: bool = True,
    loss: LossOption = None,
    rule: str = "optimal",
    cov_type: CovType = "encompassing",
    cluster: Clusters | None = None,
    strata: Column | None = None,
    engine: Engine = "auto",
    missing: Missing = "drop",
    n_jobs: int | None = None,
    progress: bool | None = None,
    seed: int | None = 0,
    max_candidates: int = MAX_CANDIDATES,
    max_memory: float | None = None,
) -> QuantileProcess:
    """One :func:`quantreg_average` per level, with predictions that never cross.

    Parameters
    ----------
    formula : str
    data : DataFrame
    qs : sequence of float
        The levels.
    groups, time, weights : str or array, optional
    bandwidth : float, optional
    {shared}
    """
    call = Call(locals())
    levels = sorted(in_range(q, "qs") for q in (qs if isinstance(qs, Iterable) else [qs]))
    if not levels or (np.diff(levels) < 1e-8).any():
        raise InputError(f"`qs` must list at least one level, and none twice; it is {levels}.")
    source, prepared, records = call.source(data), None, {}
    for q in levels:
        study = QuantileStudy(source, call.options, QuantileSettings(formula, q, bandwidth), prepared)
        records[q], prepared = fit_record(study, others=len(levels) - 1), study.prepared
    warn_of_trouble(list(records.values()))
    return QuantileProcess({q: ModelAverage(record) for q, record in records.items()})
