"""The variance study: its mean model, notes and statsmodels results."""

import itertools
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from macv_sm._core.bases import LEVERAGE_OF_ONE
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._families.families import read_family
from macv_sm._families.mean import MeanModel, read_mean_model
from macv_sm._inputs.formula.parsing import basis_choices, parse
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Prepared, Source, prepare
from macv_sm._inputs.sample.sample import Sample, Uninformative
from macv_sm._models.variance.estimator import LOG_LINEAR, LogLinearVariance
from macv_sm._process import quiet
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._study.report_text import ReportText, robust_name
from macv_sm._support import Array
from macv_sm._types import Results
from macv_sm.exceptions import UnavailableError
from macv_sm.losses import GaussianVariance


@dataclass(frozen=True)
class VarianceSettings:
    """``leverages`` stands in for those of the mean model, in a file whose fits did not use them."""

    formula: str
    variance: str
    leverages: float | None = None


def _without_exact_rows(sample: Sample, is_exact: Array) -> Sample:
    """A residual that is 0 by construction says nothing of a variance."""
    dropped = Uninformative.unknown("that the mean model fits exactly", sample.positions[is_exact])
    return replace(sample.only(~is_exact), uninformative=(dropped,))


class VarianceStudy(FormulaStudy[VarianceSettings]):
    kind, title, continuous = "variance", "Variance Model Averaging", False
    settings_class = VarianceSettings
    mean_range = (0.0, np.inf)

    def __init__(self, source: Source, options: Options, settings: VarianceSettings) -> None:
        mean_formula = parse(settings.formula)
        formula = replace(parse(settings.variance, response=False), response=mean_formula.response)
        mean_codes = [code for written in itertools.chain(*mean_formula.terms) for code in basis_choices(written)]

        def read(source: Source) -> tuple[Prepared, MeanModel, Array]:
            prepared = prepare(formula, source, options, also_reads=mean_codes)
            gaussian = read_family("gaussian")
            _, mean = read_mean_model(mean_formula, lambda codes: prepared.sample, options, gaussian)
            return prepared, mean, mean.residuals()[0] ** 2

        prepared, mean, squares = read(source)
        leverages = mean.leverages() if settings.leverages is None else np.full(len(squares), settings.leverages)
        if prepared.sample.is_fresh and (is_exact := leverages > LEVERAGE_OF_ONE).any():
            sample = _without_exact_rows(prepared.sample, is_exact[np.argsort(prepared.sample.order)])
            with quiet():  # the user has had the warnings about the data
                prepared, mean, squares = read(lambda codes: sample)
            leverages = mean.leverages()
        if isinstance(options.loss, str) and options.loss in ("gaussian", "deviance"):
            options = replace(options, loss=GaussianVariance())
        self.adopt(prepared, options, settings)
        self.response_name = "squared_residual"
        rows = replace(prepared.rows, y=squares / (1 - leverages))
        self.estimator = LogLinearVariance(
            rows, LOG_LINEAR, options.engine == "statsmodels", self.sample.grouped, mean=mean
        )

    @property
    def outcome(self) -> NoReturn:
        raise UnavailableError("A variance is never observed, so it has no such measures. Use evaluate().")

    def report_text(self) -> ReportText:
        notes = [
            *self.kept_note(),
            f"Residuals come from least squares of {self.settings.formula}, fitted once and taken as given."
            + " Each square is divided by one less its leverage." * (self.settings.leverages is None),
            "Coefficients act on the log variance; predictions are averaged as variances. See get_margeff().",
        ]
        return ReportText(
            setup=[("Variance of", self.prepared.response.name), ("Link", "Log"), *super().report_text().setup],
            notes=notes,
            covariance_name=robust_name(self.sample, "HC0"),
            ratio_name="variance ratio",
            ratio_params=self.param_names,
            prediction_name=f"variance of {self.prepared.response.name}",
        )

    def results_of(self, candidate: Candidate, coef: Array) -> Results:
        from statsmodels.genmod.generalized_linear_model import GLM

        model = self.statsmodels_model(GLM, candidate, family=LOG_LINEAR.build())
        return model.fit(self.candidate_params(candidate, coef), **self.robust_keywords("HC0"))
