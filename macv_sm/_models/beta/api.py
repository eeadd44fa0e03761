"""The entry function ``beta_average``."""

from __future__ import annotations

from macv_sm._inputs.entry import Call, formula_entry
from macv_sm._inputs.options import MAX_CANDIDATES, Candidates, CovType, CrossValidation, Keep, Missing
from macv_sm._models.beta.model import BetaSettings, BetaStudy
from macv_sm._results.distribution import DistributionAverage
from macv_sm._results.fitting import fit_as
from macv_sm._types import Clusters, Column, Table


@formula_entry
def beta_average(
    formula: str,
    data: Table,
    *,
    precision: str = "1",
    groups: Column | None = None,
    time: Column | None = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
    offset: Column | None = None,
    candidates: Candidates = "all",
    keep: Keep = None,
    max_terms: int | None = None,
    cv: CrossValidation = "seal",
    guard: bool = True,
    rule: str = "optimal",
    cov_type: CovType = "encompassing",
    cluster: Clusters | None = None,
    strata: Column | None = None,
    missing: Missing = "drop",
    n_jobs: int | None = None,
    progress: bool | None = None,
    seed: int | None = 0,
    max_candidates: int = MAX_CANDIDATES,
    max_memory: float | None = None,
) -> DistributionAverage:
    """Average beta regressions of a share that lies strictly between 0 and 1.

    The result predicts the mean share or, with ``which='precision'``, the precision.

    Parameters
    ----------
    formula : str
        Its terms act on the log odds of the mean.
    data : DataFrame
    precision : str
        A right-hand side for the log precision. Its terms are optional too, and are named as in 'precision:x'.
    groups, time, weights, freq_weights, offset : str or array, optional
        As in :func:`glm_average`. Weights multiply the rows' log likelihoods, and an offset is for the mean.
    guard : bool
        Refit exactly where a leave-out log likelihood may be off by over 0.001.
    candidates, keep, max_terms, cv, rule, cov_type, cluster, strata, missing : optional
        As in :func:`glm_average`, but there is no ``candidates='path'``.
    n_jobs, progress, seed, max_candidates, max_memory : optional
        As in :func:`glm_average`.
    """
    call = Call(locals())
    return fit_as(DistributionAverage, BetaStudy(call.source(data), call.options, BetaSettings(formula, precision)))
