"""The entry function ``mixed_average``, and its result."""

from __future__ import annotations

from typing import cast

import pandas as pd

from macv_sm._checks import checks_keywords
from macv_sm._fitted import predictions
from macv_sm._inputs.entry import Call, formula_entry
from macv_sm._inputs.options import MAX_CANDIDATES, Candidates, CovType, CrossValidation, Keep, Missing
from macv_sm._inputs.tables import table
from macv_sm._models.mixed.formula import split_bars, two_levels
from macv_sm._models.mixed.study import INNER, MixedSettings, MixedStudy, name_of_family
from macv_sm._results.fitting import fit_as
from macv_sm._results.model_average import ModelAverage, may_be_long, record_of
from macv_sm._types import Axes, Clusters, Column, FamilyOption, Figure, Table
from macv_sm.exceptions import InputTypeError


class MixedAverage(ModelAverage):
    """What :func:`mixed_average` returns. ``params`` has the fixed effects, and means are for a new cluster."""

    @property
    def _study(self) -> MixedStudy:
        return cast(MixedStudy, record_of(self).study)

    @property
    def variance_components(self) -> pd.Series:
        """Standard deviations and correlations, from the averaged covariances, and nb2's alpha.

        A candidate without a random slope counts with a variance of 0.
        """
        return self._study.variance_components(record_of(self).average.mean_coef)

    @property
    def random_effects(self) -> pd.DataFrame:
        """The averaged conditional modes, clusters by effects.

        With nested intercepts there is a row for each inner level, and a last column with its own effect.
        """
        (outer, _), *inner = self._study.random_effects(record_of(self).average)
        if not inner:
            return outer
        own = inner[0][0]["Intercept"]
        return (
            outer.loc[own.index.get_level_values(0)]
            .set_axis(own.index)
            .assign(**{f"Intercept[{own.index.names[1]}]": own})
        )

    @checks_keywords
    @may_be_long
    def predict(
        self,
        newdata: Table | None = None,
        *,
        conditional: bool = False,
        offset: Column | None = None,
        exposure: Column | None = None,
    ) -> pd.Series | pd.DataFrame:
        """The mean in a new cluster or, if ``conditional``, at the effects of the row's own, which must be known."""
        if not isinstance(conditional, bool):
            raise InputTypeError(f"`conditional` must be True or False, not {conditional!r}.")
        record = record_of(self)
        target = predictions.target_of(record, newdata, {"offset": offset, "exposure": exposure})
        if not conditional:
            return predictions.predict(record, target)
        frame = None if newdata is None else table.as_frame(newdata, "newdata")
        means = self._study.conditional_means(record.average, target.estimator.rows, frame)
        return predictions.labelled(target.arranged(means), target.labels, None, record.study.response_name)

    @checks_keywords
    def plot_random_effects(self, effect: str | None = None, *, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """The clusters' effects in order, with a panel for each of the :attr:`random_effects`, or for one ``effect``.

        The intervals take the fixed effects and the variances as known, as in lme4, but allow for the candidates'
        disagreement.
        """
        from macv_sm._models.mixed.plots import caterpillars

        return caterpillars(self._study.random_effects(record_of(self).average), effect, alpha, ax)


@formula_entry
def mixed_average(
    formula: str,
    data: Table,
    *,
    family: FamilyOption = "gaussian",
    weights: Column | None = None,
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
    missing: Missing = "drop",
    n_jobs: int | None = None,
    progress: bool | None = None,
    seed: int | None = 0,
    max_candidates: int = MAX_CANDIDATES,
    max_memory: float | None = None,
) -> MixedAverage:
    """Average mixed models, which differ in their fixed terms and their random slopes.

    Parameters
    ----------
    formula : str
        In lme4's notation: ``'y ~ x + t + (1 + t | g)'``, or ``(1 | school/class)``. Every candidate has the random
        intercepts. A random slope is optional, and comes only with its fixed term. The outermost clusters are left out.
    data : DataFrame
    family : 'gaussian', 'binomial', 'poisson' or 'nb2'
        The last three have one random intercept. Binomial counts are written ``'successes + failures ~ ...'``.
    weights : str or array, optional
        The trials behind a binomial response that is given as a share.
    offset, exposure : str or array, optional
        As in :func:`glm_average`. An exposure is for counts.
    keep : str or list of str, optional
        Terms in every candidate. ``'(t | g)'`` keeps a random slope, and with it the fixed term.
    guard : bool
        Refit exactly where a cluster's leave-out log likelihood may be off by over 0.001.
    cluster : str or array, optional
        Larger clusters for the standard errors, each of which holds whole clusters of the model.
    candidates, max_terms, cv, rule, cov_type, missing : optional
        As in :func:`glm_average`, but there is no ``candidates='path'``.
    n_jobs, progress, seed, max_candidates, max_memory : optional
        As in :func:`glm_average`.
    """
    call, settings = Call(locals()), MixedSettings(formula, name_of_family(family))
    outer, inner = two_levels(split_bars(formula)[1])
    frame, names = table.as_frame(data), list(dict.fromkeys([*outer.columns, *(inner.columns if inner else ())]))
    sizes = {name: table.column(frame, name, "The random term").nunique() for name in names}
    names = sorted(names, key=sizes.__getitem__) if inner and len(inner.columns) == 1 else names
    source = call.source(data, **dict(zip(("groups", INNER), names)))
    return fit_as(MixedAverage, MixedStudy(source, call.options, settings))
