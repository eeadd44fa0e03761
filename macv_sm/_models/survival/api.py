"""The entry function ``survival_average``, and its result."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, cast

import pandas as pd
from numpy.typing import ArrayLike

from macv_sm._checks import checks_keywords
from macv_sm._fitted.predictions import aimed
from macv_sm._fitted.tables import level_weights
from macv_sm._inference.adjusted import Variables
from macv_sm._inputs.entry import Call, formula_entry
from macv_sm._inputs.options import MAX_CANDIDATES, Candidates, CovType, CrossValidation, Keep, Missing
from macv_sm._models.survival.study import SurvivalSettings, SurvivalStudy, read_models
from macv_sm._results.fitting import fit_as
from macv_sm._results.model_average import ModelAverage, may_be_long, record_of
from macv_sm._results.views import MarginalEffects, Means, Prediction
from macv_sm._types import Axes, Clusters, Column, Figure, Table
from macv_sm.exceptions import InputError


class SurvivalAverage(ModelAverage):
    """What :func:`survival_average` returns: a :class:`ModelAverage` that predicts survival curves.

    Its predictions, means and effects take ``times``, which are by default the quartiles of the event times, and
    ``which``: 'survival', 'risk', or the 'restricted_mean' time lived up to each. Where a Cox model has weight they are
    NaN beyond the last observed time. A row's covariates are taken to stay as they are.
    """

    def _at(self, times: ArrayLike | None, which: str, with_errors: bool = True) -> ModelAverage:
        return ModelAverage(aimed(record_of(self), {"times": times, "which": which}, with_errors)[0])

    def _over_all_rows(self, times: ArrayLike | None, which: str) -> ModelAverage:
        found = self._at(times, which)
        cast(SurvivalStudy, record_of(found).study).warn_of_short_strata()
        return found

    @property
    def model_weights(self) -> pd.Series:
        """The summed weight of the candidates of each kind of model."""
        return level_weights(record_of(self), "model")

    @property
    def resid(self) -> pd.Series:
        """The martingale residuals: each row's event, less the number of events that the average expects."""
        study = cast(SurvivalStudy, record_of(self).study)
        values = study.estimator.responses - record_of(self).average.predict(study.estimator.as_counts)
        return pd.Series(study.by_table_row(values[0]), study.table_labels, name="resid")

    @checks_keywords
    def predict(  # type: ignore[override]
        self, newdata: Table | None = None, times: ArrayLike | None = None, *, which: str = "survival"
    ) -> pd.DataFrame:
        """The averaged survival of each row, with a column for each time."""
        return self._at(times, which, with_errors=False).predict(newdata)

    @checks_keywords
    def predict_candidates(  # type: ignore[override]
        self, newdata: Table | None = None, times: ArrayLike | None = None, *, which: str = "survival"
    ) -> pd.DataFrame:
        """Each candidate's prediction, rows by candidates and then times."""
        return self._at(times, which, with_errors=False).predict_candidates(newdata)

    @checks_keywords
    def get_prediction(  # type: ignore[override]
        self, newdata: Table | None = None, times: ArrayLike | None = None, *, which: str = "survival"
    ) -> Prediction:
        """The predictions with their errors and pointwise intervals, which allow for the estimated baseline."""
        return self._at(times, which).get_prediction(newdata)

    @checks_keywords
    def get_means(self, variables: Variables, times: ArrayLike | None = None, *, which: str = "survival") -> Means:
        """Adjusted curves, as in :meth:`ModelAverage.get_means`. Their ``contrast`` gives differences and ratios."""
        return self._over_all_rows(times, which).get_means(variables)

    def get_margeff(
        self, *arguments: Any, times: ArrayLike | None = None, which: str = "survival", **keywords: Any
    ) -> MarginalEffects:
        """Marginal effects on the prediction at each time. The other arguments are as for any average."""
        return self._over_all_rows(times, which).get_margeff(*arguments, **keywords)

    def plot_partial(
        self, variable: str, *, times: ArrayLike | None = None, which: str = "survival", **keywords: Any
    ) -> Figure:
        """The mean prediction against one variable, with a line for each time. Other keywords are as usual."""
        return self._over_all_rows(times, which).plot_partial(variable, **keywords)

    @checks_keywords
    @may_be_long
    def plot_survival(
        self,
        by: Column | None = None,
        *,
        until: float | None = None,
        alpha: float | None = 0.05,
        ax: Axes | None = None,
    ) -> Figure:
        """Survival curves with pointwise bands, beside Kaplan and Meier's, and above the numbers at risk.

        If ``by`` names a variable of the terms, the curves are adjusted: it is set to each of its values for everyone.
        For any other column, such as a stratum, each curve is the mean within that group. They end at ``until``.
        """
        from macv_sm._models.survival.plots import survival_curves

        return survival_curves(record_of(self), by, until, alpha, ax)


@formula_entry
def survival_average(
    formula: str,
    data: Table,
    *,
    model: str | Iterable[str] = "cox",
    ties: str = "efron",
    groups: Column | None = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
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
) -> SurvivalAverage:
    """Average Cox and parametric models of a time to an event.

    Parameters
    ----------
    formula : str
        ``'Surv(time, event) ~ x + strata(g)'``. The event is 0 or 1, True or False, or a condition such as
        ``status == 2``. ``Surv(start, stop, event)`` is late entry or, with ``groups``, covariates that change.
    data : DataFrame
    model : str or list of str
        'cox', 'weibull', 'lognormal' or 'loglogistic'. Several are crossed with the subsets of terms, and then there
        are no averaged coefficients.
    ties : 'efron' or 'breslow'
        How a Cox model treats events at one time.
    groups : str or array, optional
        The subject, where each has several rows, whose intervals do not overlap. Subjects are left out whole.
    weights : str or array, optional
        Sampling or inverse probability weights. They enter both the fits and the criterion.
    strata : str or array, optional
        The strata of a survey with sampling ``weights``, for the standard errors alone. For a baseline hazard in each
        stratum, write ``strata()`` in the formula.
    cv : 'seal', 'exact', int or iterable
        How predictions are left out: in tiers, by exact refits, in that many folds, or by your own splits.
    guard : bool
        Refit exactly where a leave-out survival probability may be off by over 0.001.
    freq_weights, candidates, keep, max_terms, rule, cov_type, cluster, missing : optional
        As in :func:`glm_average`, but there is no ``candidates='path'``.
    n_jobs, progress, seed, max_candidates, max_memory : optional
        As in :func:`glm_average`.
    """
    call, models = Call(locals()), read_models(model)
    if ties != "efron" and "cox" not in models:
        raise InputError("`ties` is for Cox models. A parametric model needs no rule for them.")
    if strata is not None and weights is None:
        raise InputError(
            "For a baseline hazard in each stratum, write strata(...) in the formula. The keyword strata= is for the "
            "errors of a survey, and needs its sampling weights as weights=."
        )
    study = SurvivalStudy(call.source(data, "a risk set"), call.options, SurvivalSettings(formula, models, ties))
    return fit_as(SurvivalAverage, study)
