"""``ols_average``."""

from typing import Any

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
    read_options,
)
from macv_sm._inputs.prepared import Source, from_table, prepare
from macv_sm._inputs.spelling import checks_keywords
from macv_sm._models.linear.estimator import LeastSquares
from macv_sm._models.study import FormulaStudy, binary_response_note
from macv_sm._results.fitting import fit_average, with_shared_docs
from macv_sm._results.model_average import ModelAverage
from macv_sm._support import Array


class OlsStudy(FormulaStudy):
    kind, title = "ols", "Least Squares Model Averaging"

    def __init__(self, source: Source, options: Options, settings: dict[str, Any]) -> None:
        super().__init__(prepare(parse(settings["formula"]), source, options), options, settings)
        self.estimator = LeastSquares(self.prepared.rows, options.engine == "statsmodels")
        self.covariance_name = "cluster-robust" if self.sample.grouped else "HC1"

    def is_exact(self) -> bool:
        return True

    def setup(self) -> list[tuple[str, str]]:
        return [("Model", "OLS" if self.prepared.rows.weights is None else "WLS"), *self.group_lines()]

    def notes(self) -> list[str]:
        return super().notes() + binary_response_note(self.prepared.rows.y)

    def results_of(self, candidate: Candidate, coef: Array) -> Any:
        from statsmodels.regression.linear_model import OLS, WLS

        weights = self.prepared.rows.weights
        model = (
            self.statsmodels_model(OLS, candidate)
            if weights is None
            else self.statsmodels_model(WLS, candidate, weights=weights)
        )
        return model.fit(method="qr", **self.robust_keywords("HC1"))


@checks_keywords
@with_shared_docs
def ols_average(
    formula: str,
    data: Any,
    *,
    groups: Any = None,
    weights: Any = None,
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
    """Jackknife model averaging of linear regressions, exact and in closed form.

    Parameters
    ----------
    formula : str
        ``bs(x, df=[4, 6, 8])`` makes the basis size one more choice.
    data : DataFrame
    groups : str or array, optional
        Leave out whole groups, and cluster the standard errors by them.
    weights : str or array, optional
        Observation weights, as in statsmodels' ``WLS``. They enter both the fits and the criterion.
    {shared}
    """
    options = read_options(locals())
    return fit_average(
        OlsStudy(from_table(data, options, groups=groups, weights=weights), options, {"formula": formula})
    )
