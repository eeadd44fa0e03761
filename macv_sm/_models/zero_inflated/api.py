"""The entry function ``zero_inflated_average``, and its result."""

from __future__ import annotations

from collections.abc import Iterable

import pandas as pd

from macv_sm._fitted.tables import level_weights
from macv_sm._inputs.entry import Call, formula_entry
from macv_sm._inputs.options import MAX_CANDIDATES, Candidates, CovType, CrossValidation, Keep, Missing
from macv_sm._models.zero_inflated.study import ZeroInflatedSettings, ZeroInflatedStudy, read_families
from macv_sm._results.distribution import DistributionAverage
from macv_sm._results.fitting import fit_as
from macv_sm._results.model_average import record_of
from macv_sm._types import Clusters, Column, Table


class ZeroInflatedAverage(DistributionAverage):
    """What :func:`zero_inflated_average` returns."""

    @property
    def family_weights(self) -> pd.Series:
        """The summed weight of the candidates of each family."""
        return level_weights(record_of(self), "family")


@formula_entry
def zero_inflated_average(
    formula: str,
    data: Table,
    *,
    zero: str = "1",
    family: str | Iterable[str] = "poisson",
    hurdle: bool = False,
    groups: Column | None = None,
    time: Column | None = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
    offset: Column | None = None,
    exposure: Column | None = None,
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
) -> ZeroInflatedAverage:
    """Average zero-inflated or hurdle models of a count.

    The result predicts the mean count. ``which`` may also be 'zero', the chance of any zero; 'excess_zero', that of one
    from the zero part; 'latent', the mean of the count part; 'positive_mean', the mean of the counts above 0; or
    'prob', with a column for each of the ``counts``, which by default run from 0 to the largest observed.

    Parameters
    ----------
    formula : str
        Its terms act on the log mean of the count part.
    data : DataFrame
    zero : str
        A right-hand side for the log odds of an excess zero. Its terms are optional too, and are named as in 'zero:x'.
    family : 'poisson', 'nb2', or a list of both
        A list is crossed with the subsets of terms.
    hurdle : bool
        Take all the zeros from the zero part, which then gives the log odds of a count above 0, as in R's pscl.
    groups, time, weights, freq_weights, offset, exposure : str or array, optional
        As in :func:`glm_average`. An offset or exposure is for the count part.
    guard : bool
        Refit exactly where a leave-out log likelihood may be off by over 0.001.
    candidates, keep, max_terms, cv, rule, cov_type, cluster, strata, missing : optional
        As in :func:`glm_average`, but there is no ``candidates='path'``.
    n_jobs, progress, seed, max_candidates, max_memory : optional
        As in :func:`glm_average`.
    """
    call, settings = Call(locals()), ZeroInflatedSettings(formula, zero, read_families(family), hurdle)
    return fit_as(ZeroInflatedAverage, ZeroInflatedStudy(call.source(data), call.options, settings))
