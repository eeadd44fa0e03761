"""The variance study: its mean model, notes and statsmodels results."""

import itertools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from macv_sm._core.candidates import Candidate
from macv_sm._glm.families import read_family
from macv_sm._glm.mean import read_mean_model
from macv_sm._inputs.formula import basis_choices, parse
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Source, prepare
from macv_sm._models.variance.estimator import LOG_LINEAR, LogLinearVariance
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._support import Array
from macv_sm.losses import GaussianVariance

if TYPE_CHECKING:
    from statsmodels.base.model import Results


@dataclass(frozen=True)
class VarianceSettings:
    formula: str
    variance: str


class VarianceStudy(FormulaStudy[VarianceSettings]):
    kind, title, continuous = "variance", "Variance Model Averaging", False
    settings_class = VarianceSettings

    def __init__(self, source: Source, options: Options, settings: VarianceSettings) -> None:
        mean_formula = parse(settings.formula)
        formula = replace(parse(settings.variance, response=False), response=mean_formula.response)
        mean_codes = [code for written in itertools.chain(*mean_formula.terms) for code in basis_choices(written)]
        prepared = prepare(formula, source, options, also_reads=mean_codes)
        _, mean = read_mean_model(mean_formula, lambda codes: prepared.sample, options, read_family("gaussian"), [])
        if isinstance(options.loss, str) and options.loss in ("gaussian", "deviance"):
            options = replace(options, loss=GaussianVariance())
        self.adopt(prepared, options, settings)
        self.response_name = "squared_residual"
        self.covariance_name = "cluster-robust" if self.sample.grouped else "HC0"
        rows = replace(prepared.rows, y=mean.residuals()[0] ** 2)
        self.estimator = LogLinearVariance(
            rows, LOG_LINEAR, options.engine == "statsmodels", self.sample.grouped, mean=mean
        )

    @property
    def mean_range(self) -> tuple[float, float]:
        return 0.0, float("inf")

    def setup(self) -> list[tuple[str, str]]:
        return [("Variance of", self.prepared.response.name), ("Link", "Log"), *self.sample_lines()]

    def ratios(self) -> tuple[str, list[str]]:
        return "variance ratio", self.param_names

    def notes(self) -> list[str]:
        return [
            *self.kept_note(),
            f"Residuals come from least squares of {self.settings.formula}, fitted once and taken as given.",
            "Coefficients act on the log variance; predictions are averaged as variances. See get_margeff().",
        ]

    def results_of(self, candidate: Candidate, coef: Array) -> "Results":
        from statsmodels.genmod.generalized_linear_model import GLM

        model = self.statsmodels_model(GLM, candidate, family=LOG_LINEAR.build())
        return model.fit(self.candidate_params(candidate, coef), **self.robust_keywords("HC0"))
