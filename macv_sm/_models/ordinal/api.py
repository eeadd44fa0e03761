"""The entry function ``ordinal_average``, and its result."""

from __future__ import annotations

from collections.abc import Iterable

import pandas as pd

from macv_sm._fitted.tables import level_weights
from macv_sm._inputs.entry import Call, formula_entry
from macv_sm._inputs.options import MAX_CANDIDATES, Candidates, CovType, CrossValidation, Engine, Keep, Missing
from macv_sm._models.ordinal.study import OrdinalSettings, OrdinalStudy, read_links
from macv_sm._results.fitting import fit_as
from macv_sm._results.model_average import ModelAverage, record_of
from macv_sm._types import Clusters, Column, LossOption, Table


class OrdinalAverage(ModelAverage):
    """What :func:`ordinal_average` returns: a :class:`ModelAverage` that predicts each level's probability."""

    @property
    def link_weights(self) -> pd.Series:
        """The summed weight of the candidates with each link."""
        return level_weights(record_of(self), "link")


@formula_entry
def ordinal_average(
    formula: str,
    data: Table,
    *,
    link: str | Iterable[str] = "logit",
    groups: Column | None = None,
    time: Column | None = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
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
) -> OrdinalAverage:
    """Average cumulative link models of ordered categories: P(y <= k) = G(cut_k - x'b).

    Of the shared keywords' values, it refuses ``candidates='path'``, ``engine='statsmodels'`` and any other ``loss``.

    Parameters
    ----------
    formula : str
        The response is an ordered categorical or whole numbers. The cut points stand for the intercept.
    data : DataFrame
    link : str or list of str
        'logit', 'probit' or 'cloglog'. Several are crossed with the subsets of terms, and then there are no
        averaged coefficients.
    {panel}
    weights : str or array, optional
        They multiply each row's log-likelihood, in the fits and in the criterion. A row is still one unit.
    {shared}
    """
    call = Call(locals())
    return fit_as(
        OrdinalAverage, OrdinalStudy(call.source(data), call.options, OrdinalSettings(formula, read_links(link)))
    )
