"""The calibration plot: what was observed against what was predicted, in groups of rows and as a smooth curve."""

from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import numpy as np
import patsy

from macv_sm._checks import in_range, whole_number
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.wald import critical_value
from macv_sm._reports.plots import BLUE, DARK, GREY, MOST_CURVES, canvas, figure_of, key_above, panels, text
from macv_sm._support import Array, confidence_level
from macv_sm._types import Axes, Figure, Table
from macv_sm._validation.censoring import StatusAt
from macv_sm._validation.measures import ANY, POSITIVE, LinkName, linked, mean, regression, unlinked
from macv_sm._validation.performance import bounds_of, status_at, tested_rows
from macv_sm._validation.tested import LINKS, Tested
from macv_sm.exceptions import InputError
from macv_sm.losses import Check

# A restricted cubic spline with three knots, at the quantiles that Harrell (2015) suggests.
_KNOTS = (0.1, 0.5, 0.9)
_FEWEST_IN_A_BIN, _FEWEST_FOR_A_CURVE, _MOST_IN_THE_RUG = 10, 10, 1000


class _Panel(NamedTuple):
    """The ``link`` suits ``y``. Rows are grouped by their ``ranks``, which the folds do not disturb.

    For survival, ``y`` has the times of follow-up, and ``time`` is when the risk is judged.
    """

    title: str
    y: Array
    predictions: Array
    ranks: Array
    weights: Array
    link: LinkName
    time: float | None = None


def _panels(tested: Tested, labels: Any, response: str) -> list[_Panel]:
    y, weights = tested.y, tested.weights
    lines = list(zip(tested.predictions, tested.predictions if tested.outcome == "ordinal" else tested.ranks))
    if tested.outcome == "survival":
        for time in labels:
            status_at(time, tested)
        return [_Panel(f"by time {time:g}", y, *line, weights, "logit", time) for time, line in zip(labels, lines)]
    if labels is not None:
        return [
            _Panel(f"{response} = {level}", 1.0 * (y == k), *lines[k], weights, "logit")
            for k, level in enumerate(labels)
        ]
    if tested.outcome == "quantile":
        return [_Panel("", 1.0 * (y <= tested.predictions[0]), *lines[0], weights, "logit")]
    return [_Panel("", y, *lines[0], weights, LINKS[tested.outcome])]


def _quantiles(values: Array, weights: Array, levels: Array) -> Array:
    order = np.argsort(values)
    return values[order][np.searchsorted(np.cumsum(weights[order]), np.multiply(levels, weights.sum() * (1 - 1e-12)))]


def _points(panel: _Panel, tested: Tested, bins: int, alpha: float) -> tuple[Array, _Panel]:
    """Return the mean prediction, the mean response and its two bounds, in bins of equal weight.

    For survival that response is the bin's own Kaplan-Meier estimate, which it lacks if its follow-up ends early.
    The second result is the panel with the statuses and the weights for censoring that those estimates used.
    """
    edges = _quantiles(panel.ranks, panel.weights, np.arange(1, bins) / bins)
    of_row, found, y, used = np.searchsorted(edges, panel.ranks), [], panel.y, np.zeros(len(panel.y))
    for number in np.unique(of_row):
        weights = panel.weights * (of_row == number)
        predicted = np.average(panel.predictions, weights=weights)
        if panel.time is None:
            observed = mean(y, weights, POSITIVE if panel.link == "log" else ANY)
        elif (status := StatusAt(panel.time, panel.y, tested.further == 1, weights)).is_known:
            y, weights = status.y, status.weights
            observed = status.with_estimated_weights(mean(y, weights))
        else:
            found.append([predicted, np.nan, np.nan, np.nan])
            continue
        used += weights
        error, *bounds = bounds_of(observed, tested, alpha)
        if panel.link == "logit":
            # Wilson's interval, at the number of independent rows that would give this error.
            p, t = observed.value, critical_value(tested.error(observed.influence)[1], alpha)
            n = p * (1 - p) / error**2 if 0 < p < 1 else weights.sum() ** 2 / (weights**2 / tested.copies).sum()
            reach = t * np.sqrt(p * (1 - p) / n + t**2 / (4 * n**2))
            bounds = list((p + t**2 / (2 * n) + np.array([-reach, reach])) / (1 + t**2 / n))
        found.append([predicted, observed.value, *bounds])
    return np.transpose(found), panel._replace(y=y, weights=used)


def _curve(panel: _Panel, link_of_predictions: LinkName) -> tuple[Array, Array]:
    """Return a regression of the response on a spline of the prediction. It is empty if that has no finite fit."""
    index, weights = linked(panel.predictions, link_of_predictions), panel.weights
    low, middle, high, *ends = _quantiles(index, weights, np.array([*_KNOTS, 0.01, 0.99]))
    if len(np.unique(panel.ranks)) < _FEWEST_FOR_A_CURVE or not min(middle - low, high - middle) > 1e-6 * max(
        abs(low), abs(high)
    ):
        return np.zeros(0), np.zeros(0)
    grid = np.linspace(ends[0], ends[1], 100)
    x, at = (np.asarray(patsy.cr(one, knots=[middle], lower_bound=low, upper_bound=high)) for one in (index, grid))
    start = float(linked(np.average(panel.y, weights=weights), panel.link))
    coef = [measure.value for measure in regression(panel.y, x, weights, panel.link, start)]
    return unlinked(grid, link_of_predictions)[0], unlinked(at @ coef + start, panel.link)[0]


def _axis_labels(record: FittedAverage, tested: Tested) -> tuple[str, str]:
    name = record.study.response_name
    return {
        "risk": ("Predicted risk", "Observed proportion"),
        "survival": ("Predicted risk", "Observed risk"),
        "quantile": (f"Predicted quantile of {name}", "Share at or below it"),
        "mean": (f"Predicted {name}", f"Observed {name}"),
        "count": (f"Predicted {name}", f"Observed {name}"),
    }.get(tested.outcome, ("Predicted probability", "Observed proportion"))


def calibration_plot(
    record: FittedAverage,
    newdata: Table | None,
    bins: int | None,
    alpha: float,
    ax: Axes | None,
    keywords: Mapping[str, Any],
) -> Figure:
    key = f"group, {confidence_level(in_range(alpha, 'alpha'))} interval"
    bins = bins if bins is None else whole_number(bins, "bins", 1)
    tested, labels = tested_rows(record, newdata, keywords)
    shown = (every := _panels(tested, labels, record.study.response_name))[:MOST_CURVES]
    if ax is not None and len(shown) > 1:
        raise InputError("This plot has a panel for each level or time, so it takes no `ax`.")
    axes = [canvas(ax, 5.0, 5.0)] if len(shown) == 1 else list(map(canvas, panels(len(shown))))
    bins = min(bins or int(np.clip(tested.copies.sum() // _FEWEST_IN_A_BIN, 2, 10)), len(tested.y))
    x_label, y_label = _axis_labels(record, tested)
    for panel, one in zip(shown, axes):
        with np.errstate(all="ignore"):
            (predicted, observed, lower, upper), panel = _points(panel, tested, bins, alpha)
            absent = int(np.isnan(observed).sum())
            grid, curve = (np.zeros(0), np.zeros(0)) if absent else _curve(panel, LINKS[tested.outcome])
        if absent:
            note = f"Follow-up ends too early\nin {absent} of {len(observed)} groups"
            one.text(0.03, 0.97, note, transform=one.transAxes, va="top", fontsize="small")
        if np.isfinite(curve).any():
            one.plot(grid, curve, color=BLUE, linewidth=1.8, label="spline")
        reach = np.maximum([observed - lower, upper - observed], 0)
        one.errorbar(predicted, observed, reach, fmt="o", color=DARK, markersize=4, linewidth=1, label=key)
        ideal: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 1, "zorder": 0, "label": "ideal"}
        if tested.outcome == "quantile":
            one.axhline(cast(Check, record.study.default_loss).q, **ideal)
        else:
            span = np.array([min(one.get_xlim()[0], one.get_ylim()[0]), max(one.get_xlim()[1], one.get_ylim()[1])])
            span = span.clip(-0.02, 1.02) if panel.link == "logit" else span
            one.plot(span, span, **ideal)
            one.set(xlim=span, ylim=span, aspect="equal")
        rug, limits = (
            np.quantile(panel.predictions, np.linspace(0, 1, min(len(panel.y), _MOST_IN_THE_RUG))),
            one.get_xlim(),
        )
        one.plot(rug, 0 * rug, "|", color=GREY, alpha=0.5, transform=one.get_xaxis_transform(), markersize=10)
        one.set(
            xlim=limits,
            xlabel=text(f"{x_label} {panel.title * (len(axes) == 1)}".strip(), 50),
            ylabel=text(y_label, 50),
        )
        if len(axes) > 1:
            one.set_title(text(panel.title, 32), fontsize="medium")
    figure, handles = figure_of(axes[0]), max((one.get_legend_handles_labels()[0] for one in axes), key=len)
    if len(axes) == 1:
        key_above(axes[0], 3)
    else:
        more = f"The first {len(shown)} of {len(every)}" * (len(shown) < len(every))
        figure.legend(handles=handles, ncols=3, loc="outside upper center", frameon=False, title=more or None)
    return figure
