"""The entry function ``gee_average``."""

from __future__ import annotations

from macv_sm._checks import required
from macv_sm._inputs.entry import Call, formula_entry
from macv_sm._inputs.options import MAX_CANDIDATES, Candidates, CovType, CrossValidation, Engine, Keep, Missing
from macv_sm._models.gee.study import GeeSettings, GeeStudy
from macv_sm._results.fitting import fit_average
from macv_sm._results.model_average import ModelAverage
from macv_sm._types import Clusters, Column, FamilyOption, LossOption, Structures, Table


@formula_entry
def gee_average(
    formula: str,
    groups: Column,
    data: Table,
    *,
    family: FamilyOption = "gaussian",
    cov_struct: Structures = ("exchangeable", "ar1"),
    time: Column | None = None,
    offset: Column | None = None,
    exposure: Column | None = None,
    weights: Column | None = None,
    candidates: Candidates = "all",
    keep: Keep = None,
    max_terms: int | None = None,
    cv: CrossValidation = "seal",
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
    """Average generalised estimating equations over terms and working correlations.

    Parameters
    ----------
    formula : str
        The response and every term that a candidate may use.
    groups : str or array
        The subject of each row. Subjects are left out whole.
    data : DataFrame
    family : str or statsmodels family
        'gaussian', 'binomial', 'poisson', 'negative_binomial', 'gamma' or 'inverse_gaussian', each with
        statsmodels' default link. 'logit', 'probit' and 'cloglog' are the binomial with that link; pass an object
        for any other. 'nb2' is the negative binomial with its ``alpha`` estimated: here once, from the model with all
        terms, and in a GLM for each candidate.
    cov_struct : str, statsmodels structure, or several
        'independence', 'exchangeable', 'ar1', 'unstructured' and 'stationary' are batched. Any other
        structure goes through statsmodels.
    time : str or array, optional
        Orders each subject's rows. AR(1) lags count rows, not time; 'stationary' and 'unstructured' count
        the distinct times, as do ``lag``, ``lead``, ``diff`` and :class:`RollingOrigin`.
    offset, exposure : str or array, optional
        Added to the linear predictor, the exposure as its logarithm.
    weights : str or array, optional
        Positive, and only relative. They enter the fits, the criterion and the errors. A subject's mean weight is
        its sampling weight; differences within a subject are inverse variances.
    {shared}
    """
    call = Call(locals())
    source = call.source(data, groups=required(groups, "groups"))
    return fit_average(GeeStudy(source, call.options, GeeSettings(formula, family, cov_struct)))
