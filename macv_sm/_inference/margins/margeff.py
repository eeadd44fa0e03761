"""Marginal effects of the averaged prediction."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from macv_sm._checks import choose
from macv_sm._core.capabilities import HasGradients
from macv_sm._core.estimator import Estimator
from macv_sm._core.progress import with_progress
from macv_sm._core.scales import Scale
from macv_sm._fitted.predictions import crossed_labels
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.margins.variables import (
    Contrast,
    Variable,
    factor_contrasts,
    given_values,
    held_at,
    typical_rows,
)
from macv_sm._inference.means import Groups, groups_of, row_contrasts
from macv_sm._inference.variance import Model, Predict, Variance, variance_of
from macv_sm._inference.wald import ARRAYS, Estimates, Inference
from macv_sm._inputs.sample.changes import Changed, Held
from macv_sm._study.study import Study
from macv_sm._support import Array, warn
from macv_sm._types import Column
from macv_sm.exceptions import DataWarning, InputError

METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_PLACES = ("overall", "mean", "median", "zero", "all")
_MOST_GROUPS, _MOST_REMEMBERED = 200, 8


class Margins(NamedTuple):
    """``notes`` say what a reader must know of particular variables."""

    labels: pd.Index
    name: str
    inference: Inference
    at: str
    notes: list[str]

    def table(self, alpha: float) -> Estimates:
        return self.inference.table(self.labels, self.name, alpha)


@dataclass(frozen=True)
class _Request:
    at: str
    method: str
    dummy: bool
    notes: dict[str, None]

    def note(self, text: str, remedy: str | None = None) -> None:
        """Add a note to the table. With a ``remedy`` it is also a warning."""
        if remedy is not None and text not in self.notes:
            warn(f"{text} {remedy}", DataWarning)
        self.notes[text] = None


def _contrasts(study: Study, name: str, held: Held, request: _Request, reported: set[str]) -> Iterator[Contrast | str]:
    """Yield the contrasts of one variable, or only its name if it has no finite slope or is not identified.

    ``reported`` collects the stepwise factors that have had their contrasts, as several variables may share one.
    """
    design, dummy = study.explanatory_design(), request.dummy
    values = design.columns[name]
    if reason := study.why_unidentified(name):
        request.note(f"{name} has no marginal effect, as {reason}.")
        yield name
        return
    observed = Variable(design, name)
    variable = Variable(design, name, held) if held.columns else observed
    kinds = list(dict.fromkeys(offset.kind for offset in study.offsets() if offset.link(name, values)))
    if kinds:
        request.note(f"The effect of {name} includes its part in the {' and '.join(kinds)}.")
    if observed.is_discrete or (dummy and not observed.is_time and values.isin([0, 1]).all()):
        yield from variable.level_contrasts()
        return
    stepwise = observed.stepwise()
    if len(stepwise) == len(variable.factors) and not kinds:
        request.note(f"{name} enters only in steps and has no slope, so the effects of those terms are shown.")
        for code in stepwise:
            yield from [] if code in reported else factor_contrasts(design, code, dummy, held)
        reported.update(stepwise)
    elif steep := [code for code, slope in variable.slopes.items() if np.isnan(slope).any()]:
        request.note(
            f"{name} has no marginal effect: the slope of {steep[0]} is infinite in some rows.",
            "Compare predictions at two values of it.",
        )
        yield name
    else:
        if stepwise:
            request.note(f"The effect of {name} is its slope between the jumps of {', '.join(stepwise)}.")
        if variable.is_time:
            request.note(f"The effect of {name} is per {'period' if 'period' in values.dtype.name else 'day'}.")
        yield variable.slope_contrast(bool(kinds), evenly=request.at in ("mean", "median") or study.rows_compete)


class _Reported(NamedTuple):
    """Turns the rows' marginal effects into the reported ones, which are the ``groups``' means times their ``shares``.

    ``group`` selects those that are shown. Without groups, each row's effect is reported.
    """

    study: Study
    groups: Groups | None
    shares: Array
    group: slice

    def __call__(self, values: Array) -> Array:
        if self.groups is None:
            return self.study.by_table_row(values)
        return (self.groups.means(values) * self.shares)[..., self.group]

    def gradient(self, estimator: Estimator, model: Model, factors: Array) -> Array:
        assert self.groups is not None
        return (self.groups.gradient_of_means(estimator, model, factors) * self.shares[:, None])[..., self.group, :]


class _Base:
    """The lower side of a contrast. All levels of a factor share one, so what it gave for a model is remembered."""

    def __init__(self, changed: Changed, means: _Reported) -> None:
        self.changed, self.estimator = changed, means.study.with_change(changed)
        self.has_gradient = means.groups is not None and isinstance(self.estimator, HasGradients)
        self.predicted = lru_cache(_MOST_REMEMBERED * self.has_gradient)(lambda predict: predict(self.estimator))
        self.gradients: dict[Model, Array] = {}


def _effect(variance: Variance, contrast: Contrast, base: _Base, request: _Request, means: _Reported) -> Array:
    study = means.study
    upper, lower = study.with_change(contrast.upper), base.estimator
    factor = np.ones(len(study.order)) if contrast.distance is None else 1 / contrast.distance
    if request.method.endswith("ex"):
        factor = factor * (np.nan if contrast.values is None else contrast.values)
        if contrast.values is None:
            request.note("Factors and dates have no logarithm, and so no elasticity. Use method='dydx' or 'eydx'.")
    factor = factor[study.order][study.changed_rows] * (
        1.0 if request.method.startswith("ey") else study.effect_factors()
    )

    def quantity(predict: Predict) -> Array:
        above, below = predict(upper), base.predicted(predict)
        if not request.method.startswith("ey"):
            return means((above - below) * factor)
        return means(
            (np.log(above / below) if contrast.distance is None else 2 * (above - below) / (above + below)) * factor
        )

    def gradient(model: Model) -> Array:
        """By the chain rule, from the slopes of each row's effect in its two predictions."""
        if request.method.startswith("ey"):
            above, below = model(upper)[0], base.predicted(model)[0]
            scale = factor / (above * below if contrast.distance is None else (above + below) ** 2 / 4)
            return means.gradient(upper, model, scale * below) - means.gradient(lower, model, scale * above)
        if model not in base.gradients:
            base.gradients[model] = means.gradient(lower, model, factor)
        return means.gradient(upper, model, factor) - base.gradients[model]

    if (
        request.method.startswith("ey")
        and np.isfinite(factor).any()
        and study.levels is None
        and np.ptp(np.sign(variance.average.predict(upper)))
    ):
        raise InputError(
            f"The prediction changes sign among the rows, so it has no logarithm for method={request.method!r}. Use "
            "method='dydx' or 'dyex', at='mean', or a family whose mean is positive."
        )
    above, below = row_contrasts(upper, variance), row_contrasts(lower, variance)
    contrasts = None if above is None or below is None else means((above - below).T * factor).T
    return variance.of_quantity(quantity, upper, contrasts, gradient if base.has_gradient else None)


def _effects_at(
    record: FittedAverage, request: _Request, given: Mapping[str, Hashable], groups: Groups, group: int | None
) -> dict[str, Array]:
    """Return the arrays of an ``Inference`` for each effect, by its label.

    They are for each group or row or, at a mean or median, for the one ``group``.
    """
    study, variance = record.study, variance_of(record)
    weights = groups.weights * (1 if group is None else groups.codes == group)
    held = held_at(study.explanatory_design(), request.at, given, weights)

    shown = slice(None) if group is None else slice(group, group + 1)
    found, zeroing, reported = {}, study.zeroing_variables(), set[str]()
    # A row whose response is certain has no effect, and no logarithm to take one of. But it is certain only while the
    # variables that showed that stay as they are.
    lacks_certain = request.method.startswith("ey") or (zeroing and request.at != "overall") or zeroing & set(given)
    for name in with_progress(list(study.explanatory_design().columns), "Variables"):
        shares = np.ones(groups.count) if lacks_certain or name in zeroing else groups.fitted_share
        mean, base = _Reported(study, None if request.at == "all" else groups, shares, shown), None
        if reason := request.at == "overall" and groups.labels is None and study.why_no_overall_mean(name):
            request.note(reason)
        for contrast in [name] if reason else _contrasts(study, name, held, request, reported):
            if isinstance(contrast, str):
                found[contrast] = mean(np.full((ARRAYS, *study.estimator.shape), np.nan))
                continue
            if name in zeroing:
                request.note(f"The effects of {name} are means without the rows of its levels whose counts are all 0.")
            if group is not None:
                upper, lower = (
                    side._replace(full_design=typical_rows(side.full_design, request.at, weights))
                    for side in contrast[1:3]
                )
                contrast = contrast._replace(upper=upper, lower=lower)
            if base is None or base.changed is not contrast.lower:
                base = _Base(contrast.lower, mean)
            found[contrast.label] = _effect(variance, contrast, base, request, mean)
    return found


def marginal_effects(
    record: FittedAverage, at: str, method: str, atexog: Mapping[str, Hashable] | None, by: Column | None, dummy: bool
) -> Margins:
    study, request = record.study, _Request(choose(at, _PLACES, "`at`"), choose(method, METHODS, "method"), dummy, {})
    design = study.explanatory_design()
    design.require_row_wise()
    if at == "all" and by is not None:
        raise InputError("at='all' gives every row its own effects, so it takes no `by`.")
    groups, given = groups_of(study, by, _MOST_GROUPS), given_values(design, atexog)
    if request.method.startswith("ey") and groups.certain.any() and study.mean_range == (0, 1):
        raise InputError(
            f"method={method!r} needs the logarithm of every row's risk, but levels whose responses never vary have "
            "an estimated risk of 0 or 1. Use method='dydx' or 'dyex'."
        )
    for name in given:
        if name in study.zeroing_variables() and (reason := study.why_unidentified(name)):
            raise InputError(f"`atexog` cannot set {name}, as {reason}.")
    if at == "all" and groups.certain.any():
        request.note("The rows that were dropped because their response is certain have no effect, and are not listed.")
    if given:
        request.note(f"Set in every row: {', '.join(f'{name} = {value}' for name, value in given.items())}.")
    passes = range(groups.count) if at in ("mean", "median") else [None]
    parts = [_effects_at(record, request, given, groups, group) for group in passes]
    labels = pd.Index(list(parts[0]))
    by_level = [part[label].swapaxes(1, -1).reshape(ARRAYS, -1) for label in labels for part in parts]
    found = np.hstack([np.zeros((ARRAYS, 0)), *by_level])
    for inner in (study.table_labels if at == "all" else groups.labels, study.levels):
        if inner is not None:
            labels = crossed_labels(labels.rename("variable") if labels.nlevels == 1 else labels, inner)
    # The correction for effects fitted to few rows is only of the first order. Half of it again allows for the rest,
    # and for the noise in the levels' mean responses. That share is empirical.
    bias_share = 0.0 if method.startswith("ey") else float(np.mean(1 - 1 / np.asarray(study.effect_factors()))) / 2
    inference = replace(variance_of(record).inference(found, Scale()), bias_share=bias_share)
    return Margins(labels, METHODS[method], inference, at, [*request.notes, *record.text.effect_notes])
