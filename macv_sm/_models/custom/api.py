"""The entry function ``average``, and its result, whose predictions take the models' own keywords."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from macv_sm._checks import checks_keywords
from macv_sm._fitted import predictions
from macv_sm._inputs.candidates import unique_labels
from macv_sm._inputs.entry import under_options
from macv_sm._inputs.options import MAX_CANDIDATES, CovType, CrossValidation, Missing, read_options
from macv_sm._inputs.sample.clusters import units_are_open
from macv_sm._models.custom.adapter import ZERO_PART, refuse_unsupported
from macv_sm._models.custom.parameters import name_other_parts
from macv_sm._models.custom.reading import (
    ModelDescription,
    by_clusters_if_possible,
    common_sample,
    describe_model,
    is_statsmodels,
    response_name,
)
from macv_sm._models.custom.study import CustomSettings, CustomStudy
from macv_sm._results.fitting import fit_as
from macv_sm._results.model_average import ModelAverage, record_of
from macv_sm._support import private_copy
from macv_sm._types import Clusters, Column, LossOption, ModelOption, Table
from macv_sm.exceptions import InputError, InputTypeError
from macv_sm.protocols import EstimatingEquation


class GenericAverage(ModelAverage):
    """What :func:`average` returns: a :class:`ModelAverage` whose predictions take the models' own keywords."""

    def predict(self, newdata: Table | None = None, **per_row: Column | None) -> pd.Series:
        """The averaged prediction. Pass what the models were built with: ``offset``, ``exog_infl`` and so on."""
        record = record_of(self)
        return predictions.predict(record, predictions.target_of(record, newdata, per_row))

    def predict_candidates(self, newdata: Table | None = None, **per_row: Column | None) -> pd.DataFrame:
        """Each candidate's prediction; the arguments are those of :meth:`predict`."""
        record = record_of(self)
        return predictions.predict_candidates(record, predictions.target_of(record, newdata, per_row))


@checks_keywords
@under_options
def average(
    models: Iterable[ModelOption] | Mapping[Any, ModelOption],
    *,
    groups: Column | None = None,
    fit_kwargs: Mapping[str, Any] | None = None,
    cv: CrossValidation = "seal",
    guard: bool = True,
    loss: LossOption = None,
    rule: str = "optimal",
    cov_type: CovType = "encompassing",
    cluster: Clusters | None = None,
    missing: Missing = "drop",
    n_jobs: int | None = None,
    progress: bool | None = None,
    seed: int | None = 0,
    max_candidates: int = MAX_CANDIDATES,
    max_memory: float | None = None,
) -> GenericAverage:
    """Average any models of one response on the same rows.

    Models with per-row scores get guarded SEAL by numerical derivatives; the rest are refitted exactly.
    The keywords not listed here are those of :func:`gee_average`.

    Parameters
    ----------
    models : list or dict
        Unfitted statsmodels models, or your own :class:`~macv_sm.protocols.EstimatingEquation` objects.
        A dict's keys are the labels.
    groups : str or array, optional
        Leave out whole groups. A name refers to the table of a formula model. Models that have groups of
        their own, such as ``GEE`` and ``MixedLM``, use those by default.
    fit_kwargs : dict, optional
        Passed to every statsmodels model's ``fit``, such as ``{'q': 0.9}`` for ``QuantReg``.
    loss : str, loss object or function, optional
        By default the deviance for binary and count models, the check loss for ``QuantReg``, and squared
        error otherwise or where the models disagree.
    """
    options = read_options(locals())
    labelled = _labelled(models)
    described = {label: _described(model, label, fit_kwargs or {}) for label, model in labelled.items()}
    (sample, zero_parts), first = common_sample(labelled, groups, missing), next(iter(labelled.values()))
    if cluster is not None and units_are_open(sample, options):
        sample = by_clusters_if_possible(sample, cluster, labelled.values())
    descriptions = {label: model for label, model in described.items() if isinstance(model, dict)}
    for label, part in zero_parts.items():
        descriptions[label]["keywords"][ZERO_PART] = {"formula": part.formula}
    name_other_parts(descriptions, sample)
    name = response_name(first) if is_statsmodels(first) else str(getattr(first.endog, "name", None) or "y")
    return fit_as(GenericAverage, CustomStudy(lambda codes: sample, options, CustomSettings(described, name)), cluster)


def _labelled(models: Any) -> dict[str, Any]:
    if not isinstance(models, Iterable) or isinstance(models, str):
        raise InputTypeError("`models` must be a list or dict of unfitted statsmodels models or estimating equations.")
    items = list(models.values() if isinstance(models, Mapping) else models)
    if not items:
        raise InputError("`models` is empty. Give at least one.")
    if isinstance(models, Mapping):
        return dict(zip(unique_labels([str(key) for key in models]), items))
    several_kinds = len({type(model) for model in items}) > 1
    labels = []
    for model in items:
        side = formula.partition("~")[2].strip() if isinstance(formula := getattr(model, "formula", None), str) else ""
        labels.append(f"{side} | {type(model).__name__}" if side and several_kinds else side or type(model).__name__)
    return dict(zip(unique_labels(labels), items))


def _described(model: ModelOption, label: str, fit_kwargs: Mapping[str, Any]) -> EstimatingEquation | ModelDescription:
    if hasattr(model, "model") and hasattr(model, "params"):
        raise InputTypeError(
            f"{label!r} is already fitted. Pass the model itself: leave off .fit(), or use its .model."
        )
    refuse_unsupported(type(model), label)
    if is_statsmodels(model):
        return describe_model(model, label, fit_kwargs)
    solvable = hasattr(model, "fit") or (hasattr(model, "scores") and hasattr(model, "start_params"))
    if not (solvable and hasattr(model, "endog") and hasattr(model, "predict")):
        raise InputTypeError(
            f"{label!r} is neither a statsmodels model nor an estimating equation, which needs endog, "
            "predict(params, rows), and either fit(rows) or both scores(params) and start_params."
        )
    return private_copy(model)
