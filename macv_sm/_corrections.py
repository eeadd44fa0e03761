"""Which corrections touch an average that an earlier release saved.

Such an average keeps its stored numbers, and ``load`` says that it should be fitted again. Each check returns what is
wrong with the stored fit, as a sentence, or ''.
"""

import numpy as np

from macv_sm._core.cases import CountsCases
from macv_sm._core.fits import SEPARATED
from macv_sm._core.rules import BY_LIKELIHOOD, RULES
from macv_sm._core.schemes.scheme import Folds, LeaveUnitOut
from macv_sm._engine.absorbed.estimator import Absorbing
from macv_sm._families.absorbed import AbsorbedStudy
from macv_sm._families.estimator import FamilyEstimator
from macv_sm._fitted.record import FittedAverage
from macv_sm._inputs.sample.clusters import can_leave_out
from macv_sm._inputs.tables.totals import refuse_totals
from macv_sm._models.custom.parameters import ambiguous_names, shared_names
from macv_sm._models.custom.reading import can_predict_clusters
from macv_sm._models.custom.rescaling import rescaled
from macv_sm._models.custom.study import CustomStudy
from macv_sm._models.gee.estimator import GeeEstimator
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._support import listing
from macv_sm._weights.solve import is_close_enough
from macv_sm.exceptions import InputError


def _refused(record: FittedAverage) -> str:
    sample = record.study.sample
    try:
        record.study.check(record.recipe.scheme)
        refuse_totals(sample.columns, sample.index, np.ones(len(sample.index), dtype=bool))
    except InputError as refusal:
        return f"It is now refused: {refusal}"
    return ""


def _separated(record: FittedAverage) -> str:
    study = record.study
    if any(reason == SEPARATED for reason, _ in record.matrix.excluded.values()):
        return "It excluded the candidates that separate, and with them the strongest term."
    absorbed = study.absorbed_names if isinstance(study, AbsorbedStudy) else []
    is_binary = isinstance(study, FormulaStudy) and study.mean_range == (0, 1)
    if is_binary and not absorbed and study.sample.lost_levels:
        return "It dropped the levels whose binary responses are all alike."
    return ""


def _short_panel(record: FittedAverage) -> str:
    estimator, weighted = record.study.estimator, [record.candidates[position] for position in record.heaviest]
    if isinstance(estimator, Absorbing) and any(map(estimator.correction_of, weighted)):
        return "Its slopes were not corrected for the bias that they have beside absorbed effects."
    return ""


def _shared_alpha(record: FittedAverage) -> str:
    if not isinstance(estimator := record.study.estimator, FamilyEstimator) or estimator.find_alpha is None:
        return ""
    if isinstance(estimator, Absorbing):
        return "Its alpha made no allowance for the absorbed effects, and is too small."
    is_forward = record.recipe.scheme.timeline(estimator.rows) is not None
    return "Its forecasts were scored with an alpha that had seen later periods." if is_forward else ""


def _plain_residuals(record: FittedAverage) -> str:
    if record.study.kind != "variance":
        return ""
    return "Its squared residuals made no allowance for the fitted mean, and are too small."


def _misread_rows(record: FittedAverage) -> str:
    sample = record.study.sample
    if any(map(sample.depends_on_gaps, list(sample.terms))):
        return "It counted a comparison with a missing value as False."
    if sample.conventions.consecutive_times:
        return "Its lags bridged a missing period, or were lost to an odd date."
    return ""


def _fitted_rounding(record: FittedAverage) -> str:
    if not isinstance(study := record.study, FormulaStudy):
        return ""
    rows = study.estimator.effects.within if isinstance(study, AbsorbedStudy) else study.prepared.rows
    design = study.prepared.design
    rounding = design.rounding_of(design.with_encodings({}) + design.shift, study.prepared.space.places)
    if next(rounding.remainders(rows.x), None) is None:
        return ""
    return "It fitted the rounding errors of a float32 column that is collinear."


def _screened_once(record: FittedAverage) -> str:
    if record.recipe.candidate_set.strategy != "screen":
        return ""
    return "Its terms were ranked on the rows that then scored them, so its weights favour noise."


def _information_criteria(record: FittedAverage) -> str:
    if record.rule not in RULES or RULES[record.rule].needs not in BY_LIKELIHOOD:
        return ""
    if record.is_overdispersed:
        return "Its weights come from a likelihood that ignores overdispersion, and favour noise. Use 'smoothed_qaicc'."
    if record.rule not in record.available_rules:
        return "Its weights come from an information criterion, but the sample has no likelihood."
    if np.allclose(RULES[record.rule].weights(record.matrix), record.weights, rtol=0, atol=1e-4):
        return ""
    return "Its weights come from an information criterion that was not at the maximum, or depended on units."


def _stopped_short(record: FittedAverage) -> str:
    problem = record.matrix.problem
    if record.gap is None or is_close_enough(problem, record.gap, problem.size(problem.average(record.weights))):
        return ""
    return "Its weights stopped short of the optimum."


def _extreme_units(record: FittedAverage) -> str:
    study, spread = record.study, record.study.estimator.rows.spread
    if isinstance(study, CustomStudy):
        is_touched = not 1e-4 < spread < 1e5 and any(map(rescaled, study.estimator.equations))
    else:
        is_touched = study.kind == "gee" and study.estimator.ties_rows and not 1e-10 < spread < 1e10
    return "Its fits lost precision to the units of the response." if is_touched else ""


def _whole_cells(record: FittedAverage) -> str:
    if isinstance(estimator := record.study.estimator, CountsCases) and estimator.frequencies is not None:
        return "It left out all the cases of a row with freq_weights at once, which favours small models."
    return ""


def _single_periods(record: FittedAverage) -> str:
    """Return a sentence if single periods of a series were left out.

    The file does not say whether ``cv`` was written out, so its default value counts as the default.
    """
    study = record.study
    if not (isinstance(study, FormulaStudy) and isinstance(study.options.cv, str) and _left_out_rows(record)):
        return ""
    if "cluster" in study.sample.extras:
        return ""
    if (stretches := study.stretches()) is None or (stretches.count, stretches.gap) == (len(study.order), 0):
        return ""
    return "It predicted each period of a series from its neighbours, which favours unrelated persistent terms."


def _split_clusters(record: FittedAverage) -> str:
    """Return a sentence if single rows were left out where today whole clusters are.

    Only ``average`` does not record whether its clusters were given with the data, or later for the errors.
    """
    study, rows = record.study, record.study.estimator.rows
    if not _left_out_rows(record):
        return ""
    if isinstance(study, FormulaStudy) and "cluster" in study.sample.extras:
        clusters = study.sample.by_clusters().units.codes[study.order]
        is_possible = can_leave_out(clusters, study.prepared.rows, study.prepared.narrowest_columns)
    elif isinstance(study, CustomStudy) and record.errors.clusters:
        clusters = record.errors.clusters[0].codes
        is_possible = can_predict_clusters(clusters, study.estimator.equations)
    else:
        return ""
    if not is_possible or clusters.max() + 1 == len(rows):
        return ""
    return "It predicted each row from the others of its cluster, which favours noise that is constant in a cluster."


def _left_out_rows(record: FittedAverage) -> bool:
    """Whether rows were left out singly or in random folds, so as to choose among several candidates."""
    is_by_unit = isinstance(record.recipe.scheme, LeaveUnitOut | Folds)
    return is_by_unit and not record.study.sample.grouped and len(record.weights) > 1


def _mixed_meanings(record: FittedAverage) -> str:
    if not isinstance(study := record.study, CustomStudy) or study.no_params_because:
        return ""
    names = ambiguous_names([model for model in study.settings.models.values() if isinstance(model, dict)])
    return f"It averaged parameters of different variables under one name: {listing(sorted(names))}." if names else ""


def _misread_times(record: FittedAverage) -> str:
    if not isinstance(estimator := record.study.estimator, GeeEstimator):
        return ""
    weighted = [estimator.structure_of(candidate) for candidate in record.average.candidates]
    is_refused = all(structure.unusable for structure in estimator.structures)
    for structure in (structure for structure in weighted if structure.unusable and not is_refused):
        return f"It gave weight to the working correlation {structure.name!r}, which does not suit its times."
    counts_visits = any(
        structure.kind == "stationary" and structure.counts_visits for structure in estimator.structures
    )
    if counts_visits and estimator.wave_positions is not None and (np.diff(estimator.wave_positions) != 1).any():
        return "Its stationary correlation counted lags in units of time, and not in visits."
    return ""


def _held_correlation(record: FittedAverage) -> str:
    estimator, scheme = record.study.estimator, record.recipe.scheme
    is_patterned = isinstance(estimator, GeeEstimator) and any(each.is_patterned for each in estimator.structures)
    if not (is_patterned and isinstance(scheme, LeaveUnitOut) and not scheme.is_exact):
        return ""
    return "Its leave-out held an unstructured or stationary correlation fixed, so its criterion is too small."


def _unweighted_criterion(record: FittedAverage) -> str:
    weights = record.study.common_weights if isinstance(record.study, CustomStudy) else None
    return "" if weights is None or not np.ptp(weights) else "Its criterion ignored the models' weights and trials."


def _two_spellings(record: FittedAverage) -> str:
    if not isinstance(study := record.study, CustomStudy):
        return ""
    if twins := set(study.param_names).difference(*shared_names(study.estimator.equations)):
        return f"It took one column under two names for two parameters: {listing(sorted(twins))}."
    return ""


_SINCE_FORMAT_1 = [_misread_times, _held_correlation, _unweighted_criterion, _two_spellings]
_SINCE_FORMAT_8 = [
    _refused,
    _separated,
    _short_panel,
    _shared_alpha,
    _plain_residuals,
    _misread_rows,
    _fitted_rounding,
    _screened_once,
    _information_criteria,
    _stopped_short,
    _extreme_units,
    _whole_cells,
    _single_periods,
    _split_clusters,
    _mixed_meanings,
]


def corrections_of(record: FittedAverage, fitted_in: int) -> list[str]:
    """Return a sentence for each correction since the release whose format is ``fitted_in`` that touches the fit."""
    checks = [*_SINCE_FORMAT_8, *_SINCE_FORMAT_1] if fitted_in == 1 else _SINCE_FORMAT_8
    return list(filter(None, (check(record) for check in checks)))
