"""The entry function ``conditional_logit_average``, and its result."""

from __future__ import annotations

from typing import Any

import pandas as pd

from macv_sm._checks import checks_keywords
from macv_sm._fitted import predictions
from macv_sm._inputs.entry import Call, formula_entry
from macv_sm._inputs.options import MAX_CANDIDATES, Candidates, CovType, CrossValidation, Keep, Missing
from macv_sm._models.conditional_logit.study import ConditionalLogitSettings, ConditionalLogitStudy
from macv_sm._results.distribution import DistributionAverage
from macv_sm._results.fitting import fit_as
from macv_sm._results.model_average import record_of
from macv_sm._results.views import MarginalEffects
from macv_sm._types import Clusters, Column, Table
from macv_sm.exceptions import InputError


class ConditionalLogitAverage(DistributionAverage):
    """What :func:`conditional_logit_average` returns. It predicts each row's chance of being an event of its set."""

    @checks_keywords
    def predict(  # type: ignore[override]
        self, newdata: Table | None = None, *, groups: Column | None = None, offset: Column | None = None
    ) -> pd.Series | pd.DataFrame:
        """Probabilities that sum to 1 in each set, which is NaN throughout if one of its rows has a missing value.

        New rows need the column of the sets, or ``groups``. If some training set had several events they need the
        response too, and the probabilities sum to the number of events.
        """
        target = predictions.target_of(record_of(self), newdata, {"groups": groups, "offset": offset})
        return predictions.predict(record_of(self), target)

    def get_margeff(self, at: str = "overall", *arguments: Any, **keywords: Any) -> MarginalEffects:
        """Effects on a row's probability of a change in its own variable, to which the others of its set respond.

        With ``alternative={'mode': 'air'}`` only that alternative changes, so that ``by='mode'`` gives its own effect
        and the cross effects. Other arguments are as for any average, but ``at`` is 'overall' or 'all'.
        """
        if at in ("mean", "median", "zero"):
            raise InputError(f"At the {at} all the rows of a set would be alike, so `at` is 'overall' or 'all'.")
        return super().get_margeff(at, *arguments, **keywords)


@formula_entry
def conditional_logit_average(
    formula: str,
    data: Table,
    *,
    groups: Column,
    weights: Column | None = None,
    offset: Column | None = None,
    candidates: Candidates = "all",
    keep: Keep = None,
    max_terms: int | None = None,
    cv: CrossValidation = "seal",
    guard: bool = True,
    rule: str = "optimal",
    cov_type: CovType = "encompassing",
    cluster: Clusters | None = None,
    missing: Missing = "drop",
    n_jobs: int | None = None,
    progress: bool | None = None,
    seed: int | None = 0,
    max_candidates: int = MAX_CANDIDATES,
    max_memory: float | None = None,
) -> ConditionalLogitAverage:
    """Average conditional logits, for matched sets of cases and controls, or for choices among alternatives.

    Sets whose response does not vary, and terms that are constant in every set, are dropped with a warning.

    Parameters
    ----------
    formula : str
        The response is 1 for a case or a chosen alternative. A set may have any number of those.
    data : DataFrame
        One row for each member of a set.
    groups : str or array
        The sets, which are left out whole.
    weights : str or array, optional
        Sampling weights, the same in all the rows of a set.
    offset : str or array, optional
        Added to each row's predictor, as for sampled alternatives.
    guard : bool
        Refit exactly where a leave-out log likelihood may be off by over 0.001.
    candidates, keep, max_terms, cv, rule, cov_type, cluster, missing : optional
        As in :func:`glm_average`, but there is no ``candidates='path'``.
    n_jobs, progress, seed, max_candidates, max_memory : optional
        As in :func:`glm_average`.
    """
    call = Call(locals())
    study = ConditionalLogitStudy(call.source(data), call.options, ConditionalLogitSettings(formula))
    return fit_as(ConditionalLogitAverage, study)
