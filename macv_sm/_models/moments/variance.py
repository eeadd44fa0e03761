"""``variance_average``: log-linear models for the squared residuals of one mean model."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from macv_sm._core.estimator import Candidate
from macv_sm._inputs.formula import basis_choices, parse
from macv_sm._inputs.options import (
    MAX_CANDIDATES,
    Candidates,
    CrossValidation,
    Engine,
    Keep,
    Missing,
    Options,
    read_options,
)
from macv_sm._inputs.prepared import Source, from_table, prepare
from macv_sm._inputs.spelling import checks_keywords
from macv_sm._models.gee.families import Family, read_family
from macv_sm._models.gee.glm import GlmEstimator
from macv_sm._models.index.row_models import GlmRows, Link
from macv_sm._models.linear.estimator import gaussian_criteria
from macv_sm._models.moments.mean import MeanModel, read_mean_model
from macv_sm._models.study import FormulaStudy
from macv_sm._results.fitting import fit_average, with_shared_docs
from macv_sm._results.model_average import ModelAverage
from macv_sm._support import Array
from macv_sm.losses import GaussianVariance

# The Gaussian score for log-variance coefficients is that of a gamma GLM for the squared residuals.
_LOG_LINEAR = Family("Gamma", "Log", GlmRows(Link("log"), (0.0, 0.0, 1.0)), GaussianVariance())


@dataclass(frozen=True, kw_only=True)
class LogLinearVariance(GlmEstimator):
    mean: MeanModel

    def renewed(self, rows: Array, counts: Array | None = None) -> Self:
        return replace(self, rows=replace(self.rows, y=self.mean.residuals(rows, counts)[0] ** 2))

    def criteria(self, candidates: Sequence[Candidate], coef: Array, stats: dict[str, Array]) -> dict[str, Array]:
        rows, widths = self.rows, np.array([len(candidate.columns) for candidate in candidates])
        losses = [
            np.average(GaussianVariance().value(rows.y, np.exp(rows.x @ own)), weights=rows.counts) for own in coef
        ]
        return gaussian_criteria(-rows.total * (np.array(losses) + np.log(2 * np.pi)) / 2, widths, rows.total)


class VarianceStudy(FormulaStudy):
    kind, title, continuous = "variance", "Variance Model Averaging", False

    def __init__(self, source: Source, options: Options, settings: dict[str, Any]) -> None:
        mean_formula = parse(settings["formula"])
        formula = replace(parse(settings["variance"], response=False), response=mean_formula.response)
        mean_codes = [code for written in itertools.chain(*mean_formula.terms) for code in basis_choices(written)]
        prepared = prepare(formula, source, options, also_reads=mean_codes)
        _, mean = read_mean_model(mean_formula, lambda codes: prepared.sample, options, read_family("gaussian"), [])
        if isinstance(options.loss, str) and options.loss in ("gaussian", "deviance"):
            options = replace(options, loss=GaussianVariance())
        super().__init__(prepared, options, settings)
        self.response_name = "squared_residual"
        self.covariance_name = "cluster-robust" if self.sample.grouped else "HC0"
        rows = replace(prepared.rows, y=mean.residuals()[0] ** 2)
        self.estimator = LogLinearVariance(
            rows, _LOG_LINEAR, options.engine == "statsmodels", self.sample.grouped, mean=mean
        )

    def setup(self) -> list[tuple[str, str]]:
        return [("Variance of", self.prepared.response.name), ("Link", "Log"), *self.group_lines()]

    def notes(self) -> list[str]:
        return [
            f"Residuals come from least squares of {self.settings['formula']}, fitted once and taken as given.",
            "Coefficients act on the log variance; predictions are averaged as variances. See get_margeff().",
        ]

    def results_of(self, candidate: Candidate, coef: Array) -> Any:
        from statsmodels.genmod.generalized_linear_model import GLM

        model = self.statsmodels_model(GLM, candidate, family=_LOG_LINEAR.build())
        return model.fit(self.own_params(candidate, coef), **self.robust_keywords("HC0"))


@checks_keywords
@with_shared_docs
def variance_average(
    formula: str,
    variance: str,
    data: Any,
    *,
    groups: Any = None,
    candidates: Candidates = "all",
    keep: Keep = None,
    max_terms: int | None = None,
    cv: CrossValidation = "seal",
    guard: bool = True,
    loss: Any = None,
    engine: Engine = "auto",
    missing: Missing = "drop",
    n_jobs: int | None = None,
    progress: bool | None = None,
    seed: int | None = 0,
    max_candidates: int = MAX_CANDIDATES,
    max_memory: float | None = None,
) -> ModelAverage:
    """Average log-linear models of the conditional variance. ``predict`` returns variances.

    Parameters
    ----------
    formula : str
        The mean model, fitted once by least squares. Its squared residuals are what the candidates predict.
    variance : str
        A right-hand side with the terms to choose from. ``candidates``, ``keep`` and ``max_terms`` act on it.
        The loss is squared error, or with ``loss='gaussian'`` log f + e^2 / f.
    data : DataFrame
    groups : str or array, optional
        Leave out whole groups.
    {shared}
    """
    options = read_options(locals())
    settings = {"formula": formula, "variance": variance}
    return fit_average(VarianceStudy(from_table(data, options, groups=groups), options, settings))
