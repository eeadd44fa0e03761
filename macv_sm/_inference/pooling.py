"""What follows from the records of several imputations: each quantity's estimates and errors, by Rubin's rules."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from macv_sm._fitted import tables
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference import coefficients
from macv_sm._inference.coefficients import Estimates
from macv_sm._inference.hypotheses import chosen_terms, independent_count, read_constraints, terms_table
from macv_sm._inference.margeff import Effects
from macv_sm._inference.means import Means
from macv_sm._inference.rubin import Combined, JointTest, combine, joint_test, within_and_between
from macv_sm._inference.variance import variance_of
from macv_sm._support import Array, listing
from macv_sm._types import Constraints
from macv_sm.exceptions import InputError

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


@dataclass(frozen=True)
class Pool:
    """The ``records`` are one analysis. The ``doubts`` about pooling them go into every summary."""

    records: tuple[FittedAverage, ...]
    doubts: tuple[str, ...]

    @property
    def first(self) -> FittedAverage:
        return self.records[0]

    @cached_property
    def complete_df(self) -> float:
        return min(variance_of(record).df for record in self.records)

    def mean_of(self, table: Callable[[FittedAverage], pd.Series]) -> pd.Series:
        """A label that some lack, as after a search, counts 0 there."""
        parts = list(map(table, self.records))
        labels = pd.Index(
            list(dict.fromkeys(label for part in parts for label in part.index)), name=parts[0].index.name
        )
        return pd.Series(
            np.mean([part.reindex(labels, fill_value=0.0) for part in parts], axis=0), labels, name=parts[0].name
        )

    def weights(self) -> pd.Series:
        return self.mean_of(tables.weights)

    @cached_property
    def coefficients(self) -> Combined:
        found = np.array([coefficients.coefficient_table(record, 0.05).to_numpy() for record in self.records])
        return combine(found[:, :, 0], found[:, :, 1], self.complete_df)

    def estimates(self, alpha: float, eform: bool) -> Estimates:
        table = Estimates(coefficients.param_names(self.first), "coef", self.coefficients.columns(alpha))
        return coefficients.as_ratios(self.first, table, eform)

    def covariance(self) -> pd.DataFrame:
        names = coefficients.param_index(self.first)
        within, between = within_and_between(*self._of_contrasts(self._on_params(np.eye(len(names)))))
        return pd.DataFrame(within + between, names, names.copy())

    def means(self, found: Sequence[Means]) -> Combined:
        values, errors = np.array([own.values for own in found]), np.array([own.errors for own in found])
        return replace(combine(values, errors, self.complete_df), limits=found[0].limits)

    def effects(self, found: Sequence[Effects]) -> Callable[[float], Estimates]:
        """Their table at any level."""
        first = found[0].estimates
        for own in found[1:]:
            if not own.estimates.index.equals(first.index):
                odd = first.index.symmetric_difference(own.estimates.index)
                raise InputError(f"The imputations do not have the same marginal effects: see {listing(odd)}.")
        values, errors = np.array([own.table(0.05).columns[:, :2] for own in found]).transpose(2, 0, 1)
        combined = combine(values, errors, self.complete_df)
        return lambda alpha: Estimates(first.index, str(first.name), combined.columns(alpha))

    def _on_params(self, matrix: Array) -> list[Array]:
        """Each imputation centres its columns in its own way."""
        return [matrix @ coefficients.param_contrasts(record) for record in self.records]

    def _of_contrasts(self, contrasts: Sequence[Array]) -> tuple[Array, Array]:
        pairs = list(zip(map(variance_of, self.records), contrasts))
        return np.array([own @ by.coef for by, own in pairs]), np.array([by.of_contrasts(own) for by, own in pairs])

    def t_test(self, constraints: Constraints) -> "ContrastResults":
        from statsmodels.stats.contrast import ContrastResults

        matrix, values = read_constraints(coefficients.param_names(self.first), constraints)
        estimates, covariances = self._of_contrasts(self._on_params(matrix))
        found = combine(estimates, np.sqrt(np.abs(np.einsum("mkk->mk", covariances))), self.complete_df)
        errors = np.where(found.errors == 0, np.nan, found.errors)
        return ContrastResults(effect=found.values, t=(found.values - values) / errors, sd=errors, df_denom=found.df)

    def _joint(self, constraints: Constraints) -> JointTest:
        matrix, values = read_constraints(coefficients.param_names(self.first), constraints)
        estimates, covariances = self._of_contrasts(self._on_params(matrix))
        return joint_test(estimates - values, covariances, independent_count(matrix, values), self.complete_df)

    def wald_test(self, constraints: Constraints) -> "ContrastResults":
        from statsmodels.stats.contrast import ContrastResults

        if (found := self._joint(constraints)).refusal:
            raise InputError(f"These constraints cannot be tested: {found.refusal}.")
        return ContrastResults(F=found.statistic, df_num=found.rank, df_denom=min(found.df, 1e12))

    def term_tests(self, skip_single: bool, combine_terms: str | Iterable[str] | None) -> list[tuple[str, JointTest]]:
        tests, combine_terms = [], [combine_terms] if isinstance(combine_terms, str) else list(combine_terms or ())
        for parts in zip(*(chosen_terms(record, skip_single, combine_terms) for record in self.records)):
            names, contrasts = zip(*parts)
            if len({*names}) > 1 or len({*map(len, contrasts)}) > 1:
                raise InputError(f"The imputations' encompassing models differ at {listing(names)}. Use wald_test.")
            tests.append((names[0], joint_test(*self._of_contrasts(contrasts), len(contrasts[0]), self.complete_df)))
        return tests

    def wald_test_terms(
        self,
        skip_single: bool,
        extra_constraints: Iterable[tuple[str, Constraints]] | None,
        combine_terms: str | Iterable[str] | None,
    ) -> "WaldTestResults":
        tests = self.term_tests(skip_single, combine_terms)
        tests += [(name, self._joint(constraints)) for name, constraints in extra_constraints or ()]
        return terms_table([(name, own.statistic, own.p_value, own.rank, own.df) for name, own in tests], True)
