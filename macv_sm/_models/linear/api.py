"""``ols_average``."""

from typing import Any

from macv_sm._checks import checks_keywords
from macv_sm._inputs.keyword_docs import with_shared_docs
from macv_sm._inputs.options import (
    MAX_CANDIDATES,
    Candidates,
    CrossValidation,
    Engine,
    Keep,
    Missing,
    read_options,
)
from macv_sm._inputs.prepared import from_table
from macv_sm._models.linear.study import OlsStudy
from macv_sm._results.fitting import fit_average
from macv_sm._results.model_average import ModelAverage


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
