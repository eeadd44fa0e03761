"""The same fits under another rule, the user's own weights, or other standard errors."""

from dataclasses import replace

import numpy as np
import pandas as pd

from macv_sm._checks import choose, suggestion
from macv_sm._core.rules import GIVEN, REGULARIZED, RULES, regularize
from macv_sm._fitted.diagnostics import exclusion_reasons
from macv_sm._fitted.record import FittedAverage, StudyType
from macv_sm._inputs.options import COV_TYPES, CovType
from macv_sm._inputs.sample.clusters import name_of_column
from macv_sm._inputs.sample.survey import sampled_in_table, sampling_units
from macv_sm._support import Array
from macv_sm._types import Clusters, Column
from macv_sm._weights.regularized import ByCandidate, by_candidate, read_prior, read_strength, refuse_penalty
from macv_sm.exceptions import InputError


def reweighted(
    record: FittedAverage[StudyType], method: str | ByCandidate, strength: float = 1.0, prior: ByCandidate | None = None
) -> FittedAverage[StudyType]:
    if isinstance(method, str) and choose(method, RULES, "method") == REGULARIZED:
        return _regularized(record, strength, prior)
    refuse_penalty(strength, prior)
    if not isinstance(method, str):
        return record.with_weights(_checked(record, method), GIVEN)
    record.check_rule(method)
    return record.with_weights(RULES[method].weights(record.matrix), method)


def _regularized(
    record: FittedAverage[StudyType], strength: float, prior: ByCandidate | None
) -> FittedAverage[StudyType]:
    is_live = np.isfinite(record.matrix.candidate_criteria)
    masses = None if prior is None else read_prior(prior, record.label_index(), is_live)
    solution, penalty = regularize(record.matrix, read_strength(strength), masses)
    return record.with_weights(solution.weights, REGULARIZED, solution.gap, penalty)


def with_errors(
    record: FittedAverage[StudyType], cov_type: CovType | None, cluster: Clusters | None, strata: Column | None
) -> FittedAverage[StudyType]:
    if cov_type is not None and cov_type not in COV_TYPES:
        raise InputError(
            f"Unknown cov_type {cov_type!r}. {suggestion(cov_type, COV_TYPES)} Both are robust, and take cluster=."
        )
    errors = replace(record.errors, cov_type=cov_type or record.errors.cov_type)
    study, earlier = record.study, errors.strata
    if cluster is not None:
        errors = study.errors(errors.cov_type, cluster)
    if strata is not None:
        values, name = study.sample.cells_by_row(strata, "strata"), name_of_column(strata)
    elif cluster is not None and earlier is not None:
        values, name = pd.Series(earlier.of_cluster[record.errors.clusters[0].codes]), earlier.name
    else:
        return record.with_errors(errors)
    sampled = sampled_in_table(study.sample, name, sampling_units(study.sample, errors.clusters))
    return record.with_errors(study.in_strata(errors, values, name, sampled))


def _checked(record: FittedAverage, given: ByCandidate) -> Array:
    weights = by_candidate(given, record.label_index(), "weights")
    if not ((weights >= 0).all() and abs(weights.sum() - 1) <= 1e-6):
        raise InputError(f"The weights must be at least 0 and sum to 1; these sum to {weights.sum():g}.")
    for position, reason in exclusion_reasons(record).items():
        if weights[position] > 0:
            raise InputError(f"{record.labels[position]!r} was excluded ({reason}), so its weight must be 0.")
    return weights / weights.sum()
