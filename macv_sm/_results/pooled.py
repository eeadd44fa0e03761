"""``pool``, and the ``PooledAverage`` that it returns."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, overload

import numpy as np
import pandas as pd

from macv_sm._checks import checks_keywords
from macv_sm._effects.imputations import Effects, doubts_about_effects, require_one_effect
from macv_sm._fitted import predictions, tables
from macv_sm._inference import coefficients
from macv_sm._inference.adjusted import AdjustedMeans, Variables, read_grid
from macv_sm._inference.imputations import doubts, require_one_analysis
from macv_sm._inference.margins.margeff import marginal_effects
from macv_sm._inference.means import row_means
from macv_sm._inference.pooling import Pool, pooled
from macv_sm._inference.wald import Estimates
from macv_sm._inputs.options import CovType
from macv_sm._results.column import CoefficientTable, ModelNames, TableColumn, coefficient_column
from macv_sm._results.effects import EffectAverage, IVAverage, PooledEffect, effects_of
from macv_sm._results.model_average import ModelAverage, record_of
from macv_sm._results.views import MarginalEffects, Means, Prediction
from macv_sm._storage.averages import save
from macv_sm._support import warn
from macv_sm._types import Clusters, Column, Constraints, ContrastResults, FilePath, Summary, Table, WaldTestResults
from macv_sm._weights.regularized import ByCandidate
from macv_sm.exceptions import DataWarning, InputError, InputTypeError


@overload
def pool(averages: Iterable[ModelAverage]) -> PooledAverage: ...
@overload
def pool(averages: Iterable[EffectAverage | IVAverage]) -> PooledEffect: ...
def pool(averages: Iterable[Any]) -> PooledAverage | PooledEffect:
    """Combine the averages of several imputations by Rubin's rules.

    Parameters
    ----------
    averages : iterable of ModelAverage, EffectAverage or IVAverage
        At least two, from the same call on each completed table. They must have averaged coefficients.
    """
    if isinstance(averages, str | pd.DataFrame) or not isinstance(averages, Iterable):
        raise InputTypeError(f"`averages` must be a list with one for each imputation, not {type(averages).__name__}.")
    listed = list(averages.values() if isinstance(averages, dict) else averages)
    are_effects = all(isinstance(average, EffectAverage | IVAverage) for average in listed)
    for average in [] if are_effects else listed:
        if not isinstance(average, ModelAverage):
            raise InputTypeError(
                f"Each of `averages` must be a ModelAverage, not {type(average).__name__}. Average each completed "
                "table first; of a quantile process, pass process[q]."
            )
    if len(listed) < 2:
        raise InputError(f"Pooling needs the averages of at least two imputations, but got {len(listed)}.")
    if are_effects:
        require_one_effect(effects := tuple(effects_of(result).first for result in listed))
        return PooledEffect(Effects(effects, _warned(doubts_about_effects(effects))))
    require_one_analysis(records := tuple(map(record_of, listed)))
    return PooledAverage(listed, Pool(records, _warned(doubts(records))))


def _warned(sentences: list[str]) -> tuple[str, ...]:
    for sentence in sentences:
        warn(sentence, DataWarning)
    return tuple(sentences)


class PooledAverage(CoefficientTable):
    """What :func:`pool` returns. Its members are those of :class:`ModelAverage`, by Rubin's rules."""

    def __init__(self, averages: list[ModelAverage], pool: Pool) -> None:
        self._averages, self._pool = averages, pool

    def __repr__(self) -> str:
        study = self._pool.first.study
        return f"<PooledAverage: {study.title} of {study.response_name}; {len(self._averages)} imputations>"

    @property
    def averages(self) -> list[ModelAverage]:
        """The average of each imputation."""
        return list(self._averages)

    @property
    def nobs(self) -> int:
        """The number of rows used in each."""
        return self._pool.first.nobs

    @property
    def model(self) -> ModelNames:
        """The names of the response and the coefficients, where statsmodels' tools look for them."""
        return self._averages[0].model

    @property
    def weights(self) -> pd.Series:
        """The mean weight of every candidate."""
        return self._pool.weights()

    @property
    def importance(self) -> pd.Series:
        """The mean importance of each term."""
        return self._pool.mean_of(tables.importance)

    @property
    def params(self) -> pd.Series:
        """The mean of the averaged coefficients."""
        names = coefficients.param_index(self._pool.first)
        return pd.Series(np.mean([average.params for average in self._averages], axis=0), names, name="coef")

    @property
    def cov_type(self) -> str:
        """The standard errors within imputations: 'unconditional' if any has those."""
        return (
            "unconditional"
            if any(average.cov_type == "unconditional" for average in self._averages)
            else "encompassing"
        )

    @property
    def encompassing(self) -> PooledAverage:
        """The pooled model with all terms, whose tests and intervals these averages report."""
        models = [average.encompassing for average in self._averages]
        return PooledAverage(models, Pool(tuple(map(record_of, models)), self._pool.doubts))

    def cov_params(self) -> pd.DataFrame:
        """The mean covariance within imputations, plus 1 + 1/M times that between them."""
        return self._pool.covariance()

    @checks_keywords
    def to_frame(self, alpha: float = 0.05, *, eform: bool = False) -> pd.DataFrame:
        """The coefficient table of :meth:`ModelAverage.to_frame`, and then the columns ``df`` and ``fmi``."""
        table = self._pool.estimates(alpha, eform).to_frame()
        return table.assign(df=self.df, fmi=self.fmi)

    @checks_keywords
    def as_column(self, *, eform: bool = False) -> TableColumn:
        """The coefficients, or with ``eform`` their ratios, as a column for a table maker."""
        table = functools.partial(self._pool.estimates, eform=eform)
        return coefficient_column(table, self._pool.first.text.ratio_name * eform, self)

    @property
    def df(self) -> pd.Series:
        """Each test's degrees of freedom, by Barnard and Rubin."""
        return pd.Series(self._pool.tested_coefficients.df, coefficients.param_index(self._pool.first), name="df")

    @property
    def fmi(self) -> pd.Series:
        """The fraction of missing information about each coefficient that is tested."""
        names = coefficients.param_index(self._pool.first)
        return pd.Series(self._pool.tested_coefficients.missing_information, names, name="fmi")

    def _estimates(self, alpha: float) -> Estimates:
        return self._pool.estimates(alpha, False)

    def t_test(self, r_matrix: Constraints) -> ContrastResults:
        """Test each linear constraint, on its own degrees of freedom."""
        from macv_sm._results.contrasts import contrast_results

        return contrast_results(*self._pool.t_test(r_matrix))

    def wald_test(self, r_matrix: Constraints) -> ContrastResults:
        """Test the constraints together by F: Li, Raghunathan and Rubin's D1, on Reiter's degrees of freedom."""
        return self._pool.wald_test(r_matrix)

    f_test = wald_test

    @checks_keywords
    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Iterable[tuple[str, Constraints]] | None = None,
        combine_terms: Iterable[str] | None = None,
    ) -> WaldTestResults:
        """:meth:`wald_test` for each term."""
        return self._pool.wald_test_terms(skip_single, extra_constraints, combine_terms)

    def predict(self, newdata: Table | None = None, **keywords: Any) -> pd.Series | pd.DataFrame:
        """The mean of the averages' predictions. Without ``newdata``, each predicts its own completed rows."""
        first, *others = (average.predict(newdata, **keywords) for average in self._averages)
        return sum((other.to_numpy() for other in others), first) / len(self._averages)

    def _aimed(self, keywords: Mapping[str, Any], takes_others: bool = False) -> tuple[Pool, dict[str, Any]]:
        """Return the pool that predicts what the ``keywords`` ask for, and the others among them."""
        records, others = zip(*(predictions.aimed(record, keywords, True) for record in self._pool.records))
        for name in () if takes_others else others[0]:
            raise InputTypeError(f"These averages take no keyword {name!r} here.")
        if len({None if (levels := record.study.levels) is None else tuple(levels) for record in records}) > 1:
            raise InputError("The imputations have different event times, so say at which `times` to predict.")
        return Pool(records, self._pool.doubts), others[0]

    def get_prediction(self, newdata: Table | None = None, **keywords: Any) -> Prediction:
        """The mean of the averages' predictions, with its standard error and interval."""
        pool, extras = self._aimed(keywords, takes_others=True)
        targets = [predictions.target_of(record, newdata, extras) for record in pool.records]
        return Prediction(
            pooled(list(map(row_means, pool.records, targets))), targets[0].labels, pool.first.study.levels
        )

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[str, Hashable] | None = None,
        *,
        by: Column | None = None,
        dummy: bool = False,
        **target: Any,
    ) -> MarginalEffects:
        """The marginal effects of :meth:`ModelAverage.get_margeff` in each imputation, pooled."""
        pool = self._aimed(target)[0]
        found = [marginal_effects(record, at, method, atexog, by, dummy) for record in pool.records]
        return MarginalEffects(pool.effects(found), pool, self)

    def get_means(self, variables: Variables, **target: Any) -> Means:
        """The adjusted means of :meth:`ModelAverage.get_means` in each imputation, pooled."""
        pool = self._aimed(target)[0]
        return Means(AdjustedMeans(pool.records, read_grid(pool.first, variables)))

    @checks_keywords
    def reweight(
        self, method: str | ByCandidate, *, strength: float = 1.0, prior: ByCandidate | None = None
    ) -> PooledAverage:
        """The same fits under other weights in each imputation."""
        return self._of([average.reweight(method, strength=strength, prior=prior) for average in self._averages])

    @checks_keywords
    def get_robustcov_results(
        self, cov_type: CovType | None = None, *, cluster: Clusters | None = None, strata: Column | None = None
    ) -> PooledAverage:
        """The same averages with other standard errors."""
        return self._of(
            [average.get_robustcov_results(cov_type, cluster=cluster, strata=strata) for average in self._averages]
        )

    def _of(self, averages: list[ModelAverage]) -> PooledAverage:
        require_one_analysis(records := tuple(map(record_of, averages)))
        return PooledAverage(averages, Pool(records, self._pool.doubts))

    @checks_keywords
    def summary(
        self, alpha: float = 0.05, *, top: int | None = 15, title: str | None = None, eform: bool = False
    ) -> Summary:
        """As :meth:`ModelAverage.summary`, with the fraction of missing information."""
        from macv_sm._reports.summary import summarise_pool

        return summarise_pool(self._pool, alpha, top, title, eform)

    def save(self, path: FilePath) -> None:
        """Write all the averages, each with its completed columns, to one file that :func:`load` opens."""
        save(self._pool.records, path, "pool")
