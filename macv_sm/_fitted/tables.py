"""A record's weights and fits as labelled tables. Each is a copy, so the record cannot be changed through it."""

import numpy as np
import pandas as pd

from macv_sm._core.candidates.candidate import NONE
from macv_sm._core.fits import FIRTH
from macv_sm._core.rules import RULES
from macv_sm._fitted.diagnostics import exclusion_reasons
from macv_sm._fitted.record import FittedAverage
from macv_sm._process import quiet
from macv_sm._study.study import Study
from macv_sm._types import Results
from macv_sm._weights.log_score import LogScore
from macv_sm.exceptions import InputError


def rule_title(record: FittedAverage) -> str:
    if record.widest is not None:
        return "full model"
    if record.rule not in RULES:
        return record.rule
    rule = RULES[record.rule]
    dispersion = record.study.dispersion() if rule.needs == "qaicc" else None
    return rule.title if dispersion is None else f"{rule.title}, c-hat {dispersion.value:.3g}"


def clusters_in_words(record: FittedAverage) -> list[str]:
    """Return the number of clusters and their name as a text, for each way of clustering."""
    study = record.study
    if not record.errors.clusters and study.sample.grouped:
        return [f"{study.estimator.rows.n_units:,} ({study.sample.extra_names.get('groups', 'subjects')})"]
    if (strata := record.errors.strata) is not None:
        return [
            f"{len(strata.of_cluster):,} in {len(strata.sizes):,} {'strata' if len(strata.sizes) > 1 else 'stratum'}"
        ]
    return [f"{study.cluster_codes(way).max() + 1:,} ({way.name or 'given'})" for way in record.errors.clusters]


def weights(record: FittedAverage) -> pd.Series:
    return pd.Series(record.weights, record.label_index(), name="weight", copy=True)


def level_weights(record: FittedAverage, name: str) -> pd.Series:
    """The summed weight on each level of the axis ``name``, and last where it is idle."""
    k, axis = next((k, axis) for k, axis in enumerate(record.study.estimator.axes) if axis.name == name)
    labels = [*axis.levels, *[NONE] * bool(axis.idle_at)]
    places = [
        len(axis.levels) if candidate.levels[0] in axis.idle_at else candidate.levels[k]
        for candidate in record.candidates
    ]
    return pd.Series(np.bincount(places, record.weights, len(labels)), pd.Index(labels, name=name), name="weight")


def importance(record: FittedAverage) -> pd.Series:
    chosen = record.heaviest
    names, holds = record.study.term_table(record.matrix.candidates(chosen))
    return pd.Series(np.minimum(record.weights[chosen] @ holds, 1.0), pd.Index(names, name="term"), name="importance")


def candidates(record: FittedAverage) -> pd.DataFrame:
    reasons = exclusion_reasons(record)
    columns = {
        **{name: values for name, values in record.description.items() if name != "label"},
        "weight": record.weights,
        "cv": record.matrix.candidate_criteria,
        "status": [f"excluded: {reasons[k]}" if k in reasons else "ok" for k in range(len(record.weights))],
        "n_params": [record.study.estimator.width_of(candidate) for candidate in record.candidates],
        **{name: values for name, values in record.fits.stats.items() if not name.startswith("_")},
        **record.criteria,
    }
    if FIRTH in columns:
        columns[FIRTH] = record.fits.by_firth
    return pd.DataFrame(columns, record.label_index(), copy=True)


def cv_predictions(record: FittedAverage) -> pd.DataFrame:
    study, predictions = record.study, record.fits.leave_out
    assert predictions is not None
    predictions = np.exp(predictions) if isinstance(record.recipe.loss, LogScore) else predictions
    values = study.sample.table_means(study.in_callers_order(predictions))
    return pd.DataFrame(values.T, study.table_labels, record.label_index(), copy=False)


def candidate_results(record: FittedAverage, label: str) -> Results:
    position = record.position_of(label)
    if failure := record.fits.failures[position]:
        raise InputError(f"The candidate {label!r} has no fit: {failure}.")
    with quiet():
        study = _case_by_case(record.study)
        coef = study.uncentred(record.fits.coef[position], record.study.centres - study.centres)
        results_of = study.firth_results_of if record.fits.by_firth[position] else study.results_of
        return results_of(record.candidates[position], coef)


def _case_by_case(study: Study) -> Study:
    """The study with a row for each case, as most of statsmodels' models take no frequencies."""
    frequencies = study.sample.frequencies
    if frequencies is None or frequencies.is_repeated:
        return study
    frequencies.check_repeatable("a statsmodels result", "Use candidate_params and predict_candidates()")
    sample = study.sample.with_a_row_for_each_case()
    return type(study)(lambda codes: sample, study.options, study.settings)
