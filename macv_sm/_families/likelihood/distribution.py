"""Candidates that are whole distributions. They are averaged as a mixture, and scored by the likelihood of what was
observed, which serves a censored response and rival distributions alike."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from macv_sm._checks import choose
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.estimator import Weighted
from macv_sm._engine.likelihood.by_rows import RowLikelihood
from macv_sm._engine.likelihood.likelihood import Likelihood
from macv_sm._families.criteria import why_weights_are_ambiguous
from macv_sm._families.likelihood.estimator import LikelihoodEstimator
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Prepared
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._study.report_text import ReportText
from macv_sm._study.study import Settings
from macv_sm._support import Array
from macv_sm._weights.log_score import LogScore, log_mixture
from macv_sm.exceptions import InputError
from macv_sm.losses import Squared


class Quantity(NamedTuple):
    """Something that ``which`` can ask for: what reports call it, and its range."""

    name: str
    low: float = -np.inf
    high: float = np.inf


@dataclass(frozen=True)
class DistributionEstimator(LikelihoodEstimator):
    """A family gives its ``likelihood``, the ``mean`` of its response, and ``extra_names`` for its constants.

    It predicts by its method called ``which``, so each further quantity is a method like ``mean``.
    """

    which: str = field(default="mean", kw_only=True)

    @abstractmethod
    def row_likelihood(self, candidate: Candidate) -> RowLikelihood: ...

    def likelihood(self, candidate: Candidate) -> Likelihood:
        return self.row_likelihood(candidate)

    @abstractmethod
    def mean(self, eta: Sequence[Array]) -> Array:
        """The mean of the observed response at these predictors. It must not read the rows' responses."""

    @property
    def constant_names(self) -> list[str]:
        return list(self.extra_names)

    @property
    def parts(self) -> list[slice]:
        """The columns of each linear predictor."""
        return [slice(0, self.full_width)]

    def predictors(self, coef: Array) -> list[Array]:
        """The rows' linear predictors under some candidates' coefficients, with any offset, and then the constants."""
        first, *others = (coef[:, part] @ self.rows.x[:, part].T for part in self.parts)
        return [first + self.rows.offset_or_zero, *others, *coef[:, self.full_width :].T[:, :, None]]

    def predict(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        return getattr(self, self.which)(self.predictors(coef))

    def score_rows(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        pairs = zip(candidates, coef)
        return np.vstack(
            [self.row_likelihood(candidate).scored(self.predictors(row[None])) for candidate, row in pairs]
        )

    def score_average(self, average: Weighted) -> Array:
        return log_mixture(self.score_rows(average.candidates, average.coef), average.weights)


class DistributionStudy(FormulaStudy[Settings]):
    default_loss = LogScore()
    target_keywords: ClassVar[tuple[str, ...]] = ("which",)
    estimator: DistributionEstimator

    @property
    def quantities(self) -> dict[str, Quantity]:
        """What ``which`` can ask for. The mean comes first, and reports need no name for it."""
        return {"mean": Quantity("")}

    @property
    def mean_range(self) -> tuple[float, float]:
        return self.quantities[self.estimator.which][1:]

    def aimed(self, with_errors: bool, **target: Any) -> Self:
        if (which := choose(target.get("which", "mean"), self.quantities, "quantity for `which`")) == "mean":
            return self
        study = copy.copy(self)
        study.estimator = replace(self.estimator, which=which)
        return study

    def report_text(self) -> ReportText:
        return replace(super().report_text(), prediction_name=self.quantities[self.estimator.which].name)

    @property
    def deviance(self) -> Squared:
        """The log score has no variance function, so prediction intervals have one width."""
        return Squared()

    def adopt(self, prepared: Prepared, options: Options, settings: Settings) -> None:
        if options.loss is not None:
            raise InputError(
                "These candidates are scored by the likelihood of what was observed, so `loss` must be left out."
            )
        super().adopt(prepared, options, settings)

    def why_no_criteria(self) -> str:
        return why_weights_are_ambiguous(self.estimator.rows.weights)
