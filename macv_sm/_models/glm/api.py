"""The entry function ``glm_average``."""

from __future__ import annotations

from collections.abc import Iterable

from macv_sm._families.families import read_family
from macv_sm._inputs.entry import Call, formula_entry
from macv_sm._inputs.options import MAX_CANDIDATES, Candidates, CovType, CrossValidation, Engine, Keep, Missing
from macv_sm._inputs.sample.absorbed import absorbed_columns, read_absorb
from macv_sm._models.glm.absorbed import AbsorbedGlmSettings, AbsorbedGlmStudy
from macv_sm._models.glm.study import GlmSettings, GlmStudy
from macv_sm._process import quiet
from macv_sm._results.fitting import fit_average
from macv_sm._results.model_average import ModelAverage
from macv_sm._types import Absorb, Clusters, Column, FamilyOption, LossOption, Table
from macv_sm.exceptions import InputError


@formula_entry
def glm_average(
    formula: str,
    data: Table,
    *,
    family: FamilyOption = "gaussian",
    groups: Column | None = None,
    time: Column | None = None,
    absorb: Absorb = None,
    offset: Column | None = None,
    exposure: Column | None = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
    penalties: float | Iterable[float] | None = None,
    candidates: Candidates = "all",
    keep: Keep = None,
    max_terms: int | None = None,
    cv: CrossValidation = "seal",
    guard: bool = True,
    loss: LossOption = None,
    rule: str = "optimal",
    cov_type: CovType = "encompassing",
    cluster: Clusters | None = None,
    strata: Column | None = None,
    engine: Engine = "auto",
    missing: Missing = "drop",
    n_jobs: int | None = None,
    progress: bool | None = None,
    seed: int | None = 0,
    max_candidates: int = MAX_CANDIDATES,
    max_memory: float | None = None,
) -> ModelAverage:
    """Average generalised linear and additive models.

    Parameters
    ----------
    formula : str
        For binomial trials write ``'successes + failures ~ ...'``, or give proportions with the numbers
        of trials as ``weights``. ``ps(x, df=10)`` is a penalised spline, as in statsmodels' ``GLMGam``.
    data : DataFrame
    family : str or statsmodels family
        As in :func:`gee_average`.
    {panel}
    offset, exposure : str or array, optional
        Added to the linear predictor, the exposure as its logarithm.
    weights : str or array, optional
        statsmodels' ``var_weights``. They enter both the fits and the criterion.
    penalties : sequence of float, optional
        The values of ``GLMGam``'s ``alpha`` to cross with the candidates that have a ``ps`` term.
        The default is six powers of ten, placed by the size of the data.
    {shared}
    """
    call = Call(locals())
    options, absorbed = call.options, read_absorb(absorb)
    factors = absorbed_columns(absorbed, data)
    needs_rows = "absorb=" if absorbed else "" if read_family(family).batched else "a family that statsmodels fits"
    source = call.source(data, needs_rows, **factors)
    if not absorbed:
        return fit_average(GlmStudy(source, options, GlmSettings(formula, family, penalties)))
    if penalties is not None:
        raise InputError("`penalties` is for ps() splines, which are not fitted beside absorbed effects.")
    study = AbsorbedGlmStudy(source, options, settings := AbsorbedGlmSettings(formula, family, absorbed))
    has_no_units = groups is None and time is None and isinstance(options.cv, str | int)
    if has_no_units and (name := study.levels_to_leave_out()) and name in factors.values():
        with quiet():  # the user has had the warnings about the data
            study = AbsorbedGlmStudy(call.source(data, needs_rows, groups=name, **factors), options, settings)
    return fit_average(study)
