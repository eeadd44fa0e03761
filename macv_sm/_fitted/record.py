"""``FittedAverage``: the one record of which every result, report and file is a function."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Generic, Self, TypeVar

import numpy as np
import pandas as pd

from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.estimator import Estimator, Weighted
from macv_sm._core.fits import Fits
from macv_sm._core.footprint import workers_that_fit
from macv_sm._core.matrix import LeaveOutMatrix
from macv_sm._core.memory import memory_limit
from macv_sm._core.parallel import Runner, watched
from macv_sm._core.pipeline import Recipe
from macv_sm._core.repeating import Procedure
from macv_sm._core.rules import BY_LIKELIHOOD, GIVEN, RULES
from macv_sm._inputs.candidates import unique_labels
from macv_sm._inputs.sample.clusters import Errors
from macv_sm._study.report_text import Description, ReportText
from macv_sm._study.study import Study
from macv_sm._study.widest import Widest
from macv_sm._support import Array
from macv_sm._weights.regularized import Penalty, unknown_label
from macv_sm.exceptions import UnavailableError

StudyType = TypeVar("StudyType", bound=Study, covariant=True)
T = TypeVar("T")
OUTDATED = "This average has the numbers that an earlier release saved, and should be fitted again."


@dataclass(frozen=True, eq=False)
class FittedAverage(Generic[StudyType]):
    """``rule`` made the ``weights``. ``gap`` is the solver's, and None if they did not come from it.

    Regularised weights have a ``penalty``. ``corrections`` says what is wrong with fits that an earlier release saved.

    A record that is another's encompassing model has its ``widest``. If it has other candidates or another
    estimator than its study's options give, no file could restore it, and ``derived_from`` is that other's recipe.

    ``shared`` keeps what follows from the fits and the ``errors`` alone, for records with other weights.
    """

    study: StudyType
    recipe: Recipe
    matrix: LeaveOutMatrix
    weights: Array
    rule: str
    gap: float | None
    errors: Errors
    penalty: Penalty | None = None
    corrections: tuple[str, ...] = ()
    widest: Widest | None = None
    derived_from: Recipe | None = None
    shared: dict = field(default_factory=dict, repr=False)

    @property
    def candidates(self) -> list[Candidate]:
        return self.matrix.scored.candidates

    @property
    def fits(self) -> Fits:
        return self.matrix.scored.fits

    @cached_property
    def description(self) -> Description:
        return self.study.describe(self.candidates)

    @cached_property
    def text(self) -> ReportText:
        return self.study.report_text()

    @cached_property
    def labels(self) -> list[str]:
        return unique_labels(map(str, self.description["label"]))

    def label_index(self) -> pd.Index:
        """A new one each time, as the caller may rename it."""
        return pd.Index(self.labels, name="candidate")

    def position_of(self, label: str) -> int:
        try:
            return self.labels.index(label)
        except ValueError:
            raise unknown_label(label, self.labels) from None

    @property
    def criteria(self) -> dict[str, Array]:
        """The information criteria, which records with other weights on the same fits share."""
        return {} if self.study.why_no_criteria() else self.matrix.information_criteria

    @property
    def is_overdispersed(self) -> bool:
        """Whether the response varies so much more than its likelihood allows that AIC and BIC would mislead."""
        dispersion = None if self.study.why_no_criteria() else self.study.dispersion()
        return dispersion is not None and dispersion.is_excessive

    @property
    def available_rules(self) -> list[str]:
        known = {None, *(name for name, values in self.criteria.items() if not np.isnan(values).all())}
        if self.is_overdispersed:
            known.difference_update(BY_LIKELIHOOD)
        return [name for name, rule in RULES.items() if rule.needs in known]

    def check_rule(self, name: str) -> None:
        if name not in RULES or (needs := RULES[name].needs) is None or name in (known := self.available_rules):
            return
        if needs in (*BY_LIKELIHOOD, "qaicc") and (reason := self.study.why_no_criteria()):
            raise UnavailableError(f"{name!r} is not available: {reason}. These rules need no likelihood: {known}.")
        dispersion = self.study.dispersion()
        if needs in BY_LIKELIHOOD and dispersion is not None and dispersion.is_excessive:
            raise UnavailableError(
                f"{name!r} is not available: the response is overdispersed, with a Pearson dispersion of "
                f"{dispersion.value:.3g} in the model with all terms, so the likelihood would take noise for signal. "
                "Use 'smoothed_qaicc' or 'qaicc', the default weights or, for counts, family='nb2'."
            )
        if needs == "qaicc":
            reason = (
                "it is for Poisson GLMs and those of binomial trials, with a response that is not only 0 and 1"
                if dispersion is None
                else "it takes the dispersion from the model with all terms, which has no fit or leaves no residual "
                "degrees of freedom"
            )
            raise UnavailableError(f"{name!r} does not apply to this average: {reason}. Use one of {known}.")
        raise UnavailableError(f"{name!r} does not apply to {self.study.title}. Use one of {known}.")

    @property
    def heaviest(self) -> Array:
        """Positions of the candidates with weight, heaviest first."""
        return np.argsort(-self.weights, kind="stable")[: np.count_nonzero(self.weights)]

    @cached_property
    def average(self) -> Weighted:
        return self.matrix.weighted(self.weights)

    @property
    def restarted(self) -> Estimator:
        """The estimator for other samples of these rows, whose fits may start from the ones at hand."""
        estimator = self.study.estimator
        is_forward = self.recipe.scheme.timeline(estimator.rows) is not None
        return estimator if is_forward else estimator.starting_from(self.candidates, self.fits.coef)

    @cached_property
    def procedure(self) -> Procedure:
        self.check_rule(self.rule)  # an earlier release may have saved one that is now refused
        if self.penalty is not None:
            prior = self.penalty.prior if self.penalty.is_prior_given else None
            if prior is not None and self.recipe.candidate_set.candidates is None:
                raise UnavailableError(
                    f"With candidates={self.recipe.candidate_set.strategy!r} another sample has other candidates, for "
                    "which your prior has no weights. Leave out prior=, or list the candidates."
                )
            return Procedure(self.recipe, self.rule, {}, self.penalty.strength, prior)
        given: dict[Candidate, float] = {}
        for position in self.heaviest if self.rule == GIVEN else []:
            candidate = self.candidates[position]
            given[candidate] = given.get(candidate, 0.0) + self.weights[position]
        return Procedure(self.recipe, self.rule, given)

    @property
    def criterion(self) -> float:
        return self.matrix.problem.criterion(self.weights)

    @cached_property
    def optimality_gap(self) -> float:
        if self.gap is not None:
            return self.gap
        best = self.matrix.optimal
        return max(self.criterion - best.criterion, 0.0) + best.gap

    @property
    def nobs(self) -> int:
        sample = self.study.sample
        return len(sample.index) if sample.cases is None else int(sample.cases.sum())

    @contextmanager
    def at_work(self, progress: bool | None = None) -> Iterator[None]:
        """A context for work that may be long, under the options of the fit. A given ``progress`` overrides its own."""
        with (
            watched(self.study.options.progress if progress is None else progress),
            memory_limit(self.recipe.max_memory),
        ):
            yield

    def runner_of_repeats(self, n_jobs: int | None) -> Runner:
        """For the bootstrap's draws and the like, each of which repeats the whole average."""
        return Runner(
            n_jobs, workers_that_fit(self.study.estimator, self.recipe.scheme, self.candidates, is_repeated=True)
        )

    def with_weights(self, weights: Array, rule: str, gap: float | None = None, penalty: Penalty | None = None) -> Self:
        return self._with_labels(replace(self, weights=weights, rule=rule, gap=gap, penalty=penalty, widest=None))

    def with_errors(self, errors: Errors) -> Self:
        return self._with_labels(replace(self, errors=errors, shared={}))

    def _with_labels(self, record: Self) -> Self:
        vars(record).update({name: value for name, value in vars(self).items() if name in ("description", "labels")})
        return record


def once_per_record(function: Callable[[FittedAverage], T]) -> Callable[[FittedAverage], T]:
    """``cached_property`` for a function in a higher layer."""
    key = f"{function.__module__}.{function.__name__}"

    @functools.wraps(function)
    def cached(record: FittedAverage) -> T:
        if key not in vars(record):
            with record.at_work():
                vars(record)[key] = function(record)
        return vars(record)[key]

    return cached
