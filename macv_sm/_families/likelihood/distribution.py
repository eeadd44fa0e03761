"""Candidates that are whole distributions. They are averaged as a mixture, and scored by the likelihood of what was
observed, which serves a censored response and rival distributions alike."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.estimator import Weighted
from macv_sm._engine.likelihood.by_rows import RowLikelihood
from macv_sm._families.criteria import why_weights_are_ambiguous
from macv_sm._families.likelihood.estimator import LikelihoodEstimator
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Prepared
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._study.study import Settings
from macv_sm._support import Array
from macv_sm._weights.log_score import LogScore, log_mixture
from macv_sm.exceptions import InputError
from macv_sm.losses import Squared


@dataclass(frozen=True)
class DistributionEstimator(LikelihoodEstimator):
    """A family gives its ``likelihood``, the ``mean`` of its response, and ``extra_names`` for its constants."""

    @abstractmethod
    def likelihood(self, candidate: Candidate) -> RowLikelihood: ...

    @abstractmethod
    def mean(self, candidate: Candidate, eta: Sequence[Array]) -> Array:
        """The mean of the observed response at these predictors. It must not read the rows' responses."""

    @property
    def constant_names(self) -> list[str]:
        return list(self.extra_names)

    def predictors(self, coef: Array) -> list[Array]:
        """The rows' linear predictor under one candidate's coefficients, with any offset, and then its constants."""
        slopes, constants = np.split(coef[None], [self.full_width], axis=1)
        return [slopes @ self.rows.x.T + self.rows.offset_or_zero, *constants.T[:, :, None]]

    def predict(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        return np.vstack([self.mean(candidate, self.predictors(row)) for candidate, row in zip(candidates, coef)])

    def score_rows(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        pairs = zip(candidates, coef)
        return np.vstack([self.likelihood(candidate).scored(self.predictors(row)) for candidate, row in pairs])

    def score_average(self, average: Weighted) -> Array:
        return log_mixture(self.score_rows(average.candidates, average.coef), average.weights)


class DistributionStudy(FormulaStudy[Settings]):
    default_loss = LogScore()
    estimator: DistributionEstimator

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
