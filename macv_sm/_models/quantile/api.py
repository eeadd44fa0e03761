"""``quantreg_average`` and ``quantile_process``."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from macv_sm._core.estimator import Candidate
from macv_sm._inputs.formula import parse
from macv_sm._inputs.options import (
    MAX_CANDIDATES,
    Candidates,
    CrossValidation,
    Engine,
    Keep,
    Missing,
    Options,
    in_range,
    read_options,
)
from macv_sm._inputs.prepared import Prepared, Source, from_table, prepare
from macv_sm._inputs.spelling import checks_keywords
from macv_sm._models.quantile.estimator import QuantileRegression
from macv_sm._models.quantile.process import QuantileProcess
from macv_sm._models.study import FormulaStudy
from macv_sm._results.fitting import fit_as, fit_average, warn_of_trouble, with_shared_docs
from macv_sm._results.model_average import ModelAverage
from macv_sm._support import Array
from macv_sm.exceptions import InputError
from macv_sm.losses import Check


class QuantileStudy(FormulaStudy):
    kind, title = "quantile", "Quantile Regression Model Averaging"
    estimator: QuantileRegression

    def __init__(
        self, source: Source, options: Options, settings: dict[str, Any], prepared: Prepared | None = None
    ) -> None:
        q, bandwidth = in_range(settings["q"], "q"), settings["bandwidth"]
        if bandwidth is not None:
            bandwidth = in_range(bandwidth, "bandwidth", 0, np.inf)
        smoothed = bandwidth is not None or (isinstance(options.cv, str) and options.cv == "seal")
        if smoothed and options.engine == "statsmodels":
            raise InputError(
                "statsmodels has no smoothed quantile regression. Use engine='auto', or cv='exact' with no bandwidth."
            )
        super().__init__(prepared or prepare(parse(settings["formula"]), source, options), options, settings)
        solver = "smoothed" if smoothed else "statsmodels" if options.engine == "statsmodels" else "exact"
        self.estimator = QuantileRegression(self.prepared.rows, q, solver, bandwidth, self.sample.grouped)
        self.default_loss = Check(q)
        self.covariance_name = "cluster-robust" if self.sample.grouped else "kernel-based"

    def setup(self) -> list[tuple[str, str]]:
        fit = {"statsmodels": "QuantReg"}.get(self.estimator.solver, self.estimator.solver)
        return [("Quantile", f"{self.estimator.q:g}"), ("Fit", fit), *self.group_lines()]

    def notes(self) -> list[str]:
        if self.estimator.solver != "smoothed":
            return super().notes()
        width = "each candidate's default" if self.estimator.bandwidth is None else f"{self.estimator.bandwidth:g}"
        return [
            *super().notes(),
            f"The fit is smoothed: the check loss is convolved with a Gaussian kernel (bandwidth: {width}).",
        ]

    def results_of(self, candidate: Candidate, coef: Array) -> Any:
        from statsmodels.regression.linear_model import RegressionResultsWrapper
        from statsmodels.regression.quantile_regression import QuantReg, QuantRegResults

        model, columns = self.statsmodels_model(QuantReg, candidate), list(candidate.columns)
        model.rank = len(columns)
        covariance = self.to_params(self.to_params(self.estimator.covariance(candidate, coef)).T)
        results = QuantRegResults(model, self.own_params(candidate, coef), covariance[np.ix_(columns, columns)])
        _, bandwidth, kernel = self.estimator.density_terms(coef)
        vars(results).update(q=self.estimator.q, bandwidth=bandwidth, sparsity=1 / kernel.mean(), iterations=0)
        results.cov_type = "cluster" if self.sample.grouped else "robust"
        return RegressionResultsWrapper(results)


@checks_keywords
@with_shared_docs
def quantreg_average(
    formula: str,
    data: Any,
    *,
    q: float = 0.5,
    groups: Any = None,
    bandwidth: float | None = None,
    candidates: Candidates = "all",
    keep: Keep = None,
    max_terms: int | None = None,
    cv: CrossValidation = "exact",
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
    """Average linear quantile regressions under the check loss.

    Parameters
    ----------
    formula : str
    data : DataFrame
    q : float
        The level, strictly between 0 and 1.
    groups : str or array, optional
        Leave out whole groups, and cluster the standard errors by them.
    bandwidth : float, optional
        Smooth the fit with a Gaussian kernel of this width, in the units of the response. ``cv='seal'``
        always smooths, by default with a width chosen for each candidate.
    {shared}
    """
    options = read_options(locals())
    settings = {"formula": formula, "q": q, "bandwidth": bandwidth}
    return fit_average(QuantileStudy(from_table(data, options, groups=groups), options, settings))


@checks_keywords
@with_shared_docs
def quantile_process(
    formula: str,
    data: Any,
    qs: Iterable[float],
    *,
    groups: Any = None,
    bandwidth: float | None = None,
    candidates: Candidates = "all",
    keep: Keep = None,
    max_terms: int | None = None,
    cv: CrossValidation = "exact",
    guard: bool = True,
    loss: Any = None,
    engine: Engine = "auto",
    missing: Missing = "drop",
    n_jobs: int | None = None,
    progress: bool | None = None,
    seed: int | None = 0,
    max_candidates: int = MAX_CANDIDATES,
    max_memory: float | None = None,
) -> QuantileProcess:
    """One :func:`quantreg_average` per level, with predictions that never cross.

    Parameters
    ----------
    formula : str
    data : DataFrame
    qs : sequence of float
        The levels.
    groups : str or array, optional
    bandwidth : float, optional
    {shared}
    """
    options = read_options(locals())
    levels = sorted(in_range(q, "qs") for q in (qs if isinstance(qs, Iterable) else [qs]))
    if not levels or (np.diff(levels) < 1e-8).any():
        raise InputError(f"`qs` must list at least one level, and none twice; it is {levels}.")
    if not isinstance(cv, str) and isinstance(cv, Iterable):
        options = replace(options, cv=list(cv))  # every level reads the splits
    source, prepared, averages = from_table(data, options, groups=groups), None, {}
    for q in levels:
        study = QuantileStudy(source, options, {"formula": formula, "q": q, "bandwidth": bandwidth}, prepared)
        averages[q], prepared = fit_as(ModelAverage, study, warns=False), study.prepared
    warn_of_trouble(list(averages.values()))
    return QuantileProcess(averages)
