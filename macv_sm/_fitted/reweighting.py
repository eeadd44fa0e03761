"""The same fits under another rule, the user's own weights, or other standard errors."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from macv_sm._checks import choose, suggestion
from macv_sm._core.rules import GIVEN, RULES, available_rules
from macv_sm._fitted.diagnostics import exclusion_reasons
from macv_sm._fitted.record import FittedAverage, StudyType
from macv_sm._inputs.options import COV_TYPES, CovType
from macv_sm._support import Array, warn
from macv_sm._types import Clusters
from macv_sm.exceptions import DataWarning, InputError, UnavailableError

GivenWeights: TypeAlias = Mapping[str, float] | pd.Series | ArrayLike


def reweighted(record: FittedAverage[StudyType], method: str | GivenWeights) -> FittedAverage[StudyType]:
    if not isinstance(method, str):
        return record.with_weights(_checked(record, method), GIVEN)
    rule = RULES[choose(method, RULES, "method")]
    if not rule.applies_to(record.outcome):
        known = available_rules(record.outcome)
        raise UnavailableError(f"{rule.name!r} does not apply to {record.study.title}. Use one of {known}.")
    warn_of_criteria(record, [rule.name])
    return record.with_weights(rule.weights(record.outcome), rule.name)


def warn_of_criteria(record: FittedAverage, rules: Iterable[str]) -> None:
    if any(RULES[rule].needs for rule in rules) and (doubt := record.study.doubt_about_criteria()):
        warn(doubt, DataWarning)


def with_errors(
    record: FittedAverage[StudyType], cov_type: CovType | None, cluster: Clusters | None
) -> FittedAverage[StudyType]:
    if cov_type is not None and cov_type not in COV_TYPES:
        raise InputError(
            f"Unknown cov_type {cov_type!r}. {suggestion(cov_type, COV_TYPES)} Both are robust, and take cluster=."
        )
    errors = replace(record.errors, cov_type=cov_type or record.errors.cov_type)
    return record.with_errors(errors if cluster is None else record.study.errors(errors.cov_type, cluster))


def _checked(record: FittedAverage, given: GivenWeights) -> Array:
    weights = np.zeros(len(record.weights))
    try:
        if isinstance(given, Mapping | pd.Series):
            for label, weight in given.items():
                weights[record.position_of(label)] += weight
        elif np.shape(given) == weights.shape:
            weights[:] = given
        else:
            raise InputError(f"Give one weight for each of the {len(weights)} candidates, or a dict by label.")
    except TypeError:
        raise InputError("The weights must be numbers.") from None
    if not ((weights >= 0).all() and abs(weights.sum() - 1) <= 1e-6):
        raise InputError(f"The weights must be at least 0 and sum to 1; these sum to {weights.sum():g}.")
    for position, reason in exclusion_reasons(record).items():
        if weights[position] > 0:
            raise InputError(f"{record.labels[position]!r} was excluded ({reason}), so its weight must be 0.")
    return weights / weights.sum()
