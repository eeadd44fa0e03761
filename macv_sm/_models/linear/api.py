"""The entry function ``ols_average``."""

from __future__ import annotations

from macv_sm._inputs.entry import Call, formula_entry
from macv_sm._inputs.options import MAX_CANDIDATES, Candidates, CovType, CrossValidation, Engine, Keep, Missing
from macv_sm._inputs.sample.absorbed import absorbed_columns, read_absorb
from macv_sm._models.linear.study import AbsorbedOlsSettings, AbsorbedOlsStudy, OlsSettings, OlsStudy
from macv_sm._results.fitting import fit_average
from macv_sm._results.model_average import ModelAverage
from macv_sm._types import Absorb, Clusters, Column, LossOption, Table


@formula_entry
def ols_average(
    formula: str,
    data: Table,
    *,
    groups: Column | None = None,
    time: Column | None = None,
    absorb: Absorb = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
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
    """Jackknife model averaging of linear regressions, exact and in closed form.

    Parameters
    ----------
    formula : str
        ``bs(x, df=[4, 6, 8])`` makes the basis size one more choice.
    data : DataFrame
    {panel}
    weights : str or array, optional
        Observation weights, as in statsmodels' ``WLS``. They enter both the fits and the criterion.
    {shared}
    """
    call = Call(locals())
    absorbed = read_absorb(absorb)
    source = call.source(data, "absorb=" if absorbed else "", **absorbed_columns(absorbed, data))
    if absorbed:
        return fit_average(AbsorbedOlsStudy(source, call.options, AbsorbedOlsSettings(formula, absorbed)))
    return fit_average(OlsStudy(source, call.options, OlsSettings(formula)))
