"""The entry function ``tobit_average``."""

from __future__ import annotations

from macv_sm._inputs.entry import Call, formula_entry
from macv_sm._inputs.options import MAX_CANDIDATES, Candidates, CovType, CrossValidation, Keep, Missing
from macv_sm._models.tobit.model import TobitSettings, TobitStudy, read_limit
from macv_sm._results.distribution import DistributionAverage
from macv_sm._results.fitting import fit_as
from macv_sm._types import Clusters, Column, Table


@formula_entry
def tobit_average(
    formula: str,
    data: Table,
    *,
    left: float | None = 0,
    right: float | None = None,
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
    """Average censored normal regressions.

    The result predicts the mean of the observed response. ``which`` may also be 'latent', for the mean before
    censoring; 'censored', for the chance of being at a limit; or 'uncensored_mean', for the mean between the limits.

    Parameters
    ----------
    formula : str
    data : DataFrame
    left, right : float or None
        The censoring points. A row that equals one is censored, and none may lie beyond.
    groups, time, weights, freq_weights, offset : str or array, optional
        As in :func:`glm_average`. Weights multiply the rows' log likelihoods.
    guard : bool
        Refit exactly where a leave-out log likelihood may be off by over 0.001.
    candidates, keep, max_terms, cv, rule, cov_type, cluster, strata, missing : optional
        As in :func:`glm_average`, but there is no ``candidates='path'``.
    n_jobs, progress, seed, max_candidates, max_memory : optional
        As in :func:`glm_average`.
    """
    call, settings = Call(locals()), TobitSettings(formula, read_limit(left, "left"), read_limit(right, "right"))
    return fit_as(DistributionAverage, TobitStudy(call.source(data), call.options, settings))
