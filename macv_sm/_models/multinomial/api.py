"""The entry function ``multinomial_average``, and its result."""

from __future__ import annotations

import pandas as pd

from macv_sm._inputs.entry import Call, formula_entry
from macv_sm._inputs.options import MAX_CANDIDATES, Candidates, CovType, CrossValidation, Engine, Keep, Missing
from macv_sm._models.multinomial.study import MultinomialSettings, MultinomialStudy
from macv_sm._results.fitting import fit_as
from macv_sm._results.model_average import ModelAverage, record_of
from macv_sm._types import Clusters, Column, LossOption, Table


class MultinomialAverage(ModelAverage):
    """What :func:`multinomial_average` returns: a :class:`ModelAverage` that predicts each level's probability."""

    @property
    def params_by_level(self) -> pd.DataFrame:
        """:attr:`params` as ``MNLogit`` lays them out: terms by the levels beside the base."""
        study = record_of(self).study
        names = study.explanatory_design().names
        assert study.levels is not None
        return pd.DataFrame(self.params.to_numpy().reshape(-1, len(names)).T, names, study.levels[1:].copy(), copy=True)


@formula_entry
def multinomial_average(
    formula: str,
    data: Table,
    *,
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
) -> MultinomialAverage:
    """Average multinomial logit models of categories that have no order.

    Of the shared keywords' values, it refuses ``candidates='path'``, ``engine='statsmodels'`` and any other ``loss``.

    Parameters
    ----------
    formula : str
        The response is a categorical, whole numbers or text. Its first level is the base; for another, write
        ``"C(y, Treatment('b')) ~ ..."``. A term enters for all levels or for none.
    data : DataFrame
    {panel}
    weights : str or array, optional
        They multiply each row's log-likelihood, in the fits and in the criterion. A row is still one unit.
    {shared}
    """
    call = Call(locals())
    return fit_as(MultinomialAverage, MultinomialStudy(call.source(data), call.options, MultinomialSettings(formula)))
