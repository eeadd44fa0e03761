"""The quantile study: its choice of solver, notes and statsmodels results."""

from dataclasses import dataclass, replace

import numpy as np

from macv_sm._checks import in_range
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._engine.quantile_density import thin_tail
from macv_sm._inputs.formula.parsing import parse
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Prepared, Source, prepare
from macv_sm._models.quantile.estimator import QuantileRegression, Solver
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._study.report_text import ReportText, robust_name
from macv_sm._support import Array
from macv_sm._types import Results
from macv_sm.exceptions import InputError
from macv_sm.losses import Check


@dataclass(frozen=True)
class QuantileSettings:
    formula: str
    q: float
    bandwidth: float | None


class QuantileStudy(FormulaStudy[QuantileSettings]):
    kind, title = "quantile", "Quantile Regression Model Averaging"
    settings_class = QuantileSettings
    estimator: QuantileRegression

    def __init__(
        self, source: Source, options: Options, settings: QuantileSettings, prepared: Prepared | None = None
    ) -> None:
        q, bandwidth = in_range(settings.q, "q"), settings.bandwidth
        if bandwidth is not None:
            bandwidth = in_range(bandwidth, "bandwidth", 0, np.inf)
        smoothed = bandwidth is not None or options.asks_for_seal
        if smoothed and options.engine == "statsmodels":
            raise InputError(
                "statsmodels has no smoothed quantile regression. Use engine='auto', or cv='exact' with no bandwidth."
            )
        self.adopt(prepared or prepare(parse(settings.formula), source, options), options, settings)
        solver: Solver = "smoothed" if smoothed else "statsmodels" if options.engine == "statsmodels" else "exact"
        self.estimator = QuantileRegression(self.prepared.rows, q, solver, bandwidth, self.sample.grouped)
        self.default_loss = Check(q)

    def why_no_errors(self, width: int) -> str:
        rows = self.estimator.rows
        return thin_tail(self.estimator.q, len(rows), width, rows.weights, rows.cases)

    def report_text(self) -> ReportText:
        text, solver, bandwidth = super().report_text(), self.estimator.solver, self.estimator.bandwidth
        fit = "QuantReg" if solver == "statsmodels" else solver
        width = "each candidate's default" if bandwidth is None else f"{bandwidth:g}"
        smoothed = f"The fit is smoothed: the check loss is convolved with a Gaussian kernel (bandwidth: {width})."
        return replace(
            text,
            setup=[("Quantile", f"{self.estimator.q:g}"), ("Fit", fit), *text.setup],
            notes=[*text.notes, smoothed] if solver == "smoothed" else text.notes,
            covariance_name=robust_name(self.sample, "kernel-based"),
            spread_name="density-weighted sandwich",
            prediction_name=f"{self.estimator.q:g} quantile of {self.response_name}",
        )

    def results_of(self, candidate: Candidate, coef: Array) -> Results:
        from statsmodels.regression.linear_model import RegressionResultsWrapper
        from statsmodels.regression.quantile_regression import QuantReg, QuantRegResults

        from macv_sm._models.quantile.weighted_results import WeightedQuantRegResults

        rows, q = self.estimator.rows, self.estimator.q
        model, columns = self.statsmodels_model(QuantReg, candidate), list(candidate.columns)
        model.rank = len(columns)
        covariance = self.to_params_covariance(self.estimator.covariance(candidate, coef))
        kind = QuantRegResults if rows.weights is None else WeightedQuantRegResults
        results: QuantRegResults = kind(
            model, self.candidate_params(candidate, coef), covariance[np.ix_(columns, columns)]
        )
        _, bandwidth, kernel = self.estimator.density_terms(coef)
        vars(results).update(
            q=q, bandwidth=bandwidth, sparsity=1 / np.average(kernel, weights=rows.weights), iterations=0
        )
        if rows.weights is not None:
            results.weights = rows.weights
        results.cov_type = "cluster" if self.sample.grouped else "robust"
        return RegressionResultsWrapper(results)
