"""The mean prediction as one variable is set to each of its values."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from macv_sm._checks import choose, in_range, whole_number
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.margins.variables import Variable
from macv_sm._inference.means import groups_of, mean_scale, partial_means
from macv_sm._inference.variance import variance_of
from macv_sm._reports.level_axis import group_order, has_order, level_places
from macv_sm._reports.plots import (
    BLUE,
    DARK,
    GREY,
    MOST_CURVES,
    PALETTE,
    canvas,
    colours,
    figure_of,
    in_key,
    interval_label,
    key_above,
    text,
)
from macv_sm._study.study import Study
from macv_sm._support import Array, listing
from macv_sm._types import Axes, Column, Figure
from macv_sm.exceptions import InputError

_MOST_IN_RUG = 2000


def partial(
    record: FittedAverage,
    variable: str,
    points: int,
    by: Column | None,
    level: Hashable | None,
    alpha: float | None,
    ax: Axes | None,
) -> Figure:
    study = record.study
    design = study.explanatory_design()
    varied = Variable(design, choose(variable, design.columns, "variable"))
    if reason := study.why_unidentified(variable):
        raise InputError(f"The curve of {variable} is not identified, as {reason}.")
    if by is None and (reason := study.why_no_overall_mean(variable)):
        raise InputError(reason)
    values, groups, column = varied.values.dropna(), groups_of(study, by, len(PALETTE)), _column(study, level, by)
    groups = groups.without_certain_rows() if variable in study.zeroing_variables() else groups
    lines = study.levels if column is None and study.levels is not None else groups.labels
    discrete = varied.is_discrete or values.nunique() <= 2 or isinstance(values.dtype, pd.PeriodDtype)
    grid = varied.ordered_levels() if discrete else varied.grid(whole_number(points, "points", 2))
    alpha = None if alpha is None else in_range(alpha, "alpha")
    members = record.heaviest[: MOST_CURVES if lines is None else 0]
    found = partial_means(record, varied, grid, groups, members, alpha is not None)
    curves, average = (np.stack(parts, axis=-1) for parts in zip(*found))
    if study.levels is not None:
        curves, average = (part[:, :, 0] if column is None else part[:, column] for part in (curves, average))
    bounds, band = [], ""
    if alpha is not None:
        by_line = (variance_of(record).inference(arrays, mean_scale(record)) for arrays in average.swapaxes(0, 1))
        bounds = [inference.bounds(alpha) for inference in by_line]
        band = interval_label(alpha, np.array(bounds))
        band += ",\ngiven the absorbed effects" * bool(study.absorbed_names and band.endswith("interval"))
    is_duration = values.dtype.kind == "m" and not discrete
    if is_duration:
        grid, values = list(pd.Series(grid) / pd.Timedelta("1D")), values / pd.Timedelta("1D")
    ax, count = canvas(ax), average.shape[1]
    places = level_places(ax, grid) if discrete else np.asarray(grid)
    order = np.argsort(places, kind="stable") if discrete else np.arange(len(grid))
    # A line between categories that have no order would suggest a trend.
    is_joined = not discrete or len(grid) == 2 or has_order(grid)
    if lines is None:
        _members(ax, places[order], curves[:, 0][:, order], record, is_joined)
    names = ["average"] if lines is None else list(lines)
    drawn = range(count) if lines is None or lines is study.levels else group_order(study, by, names)
    gap = np.diff(places[order]).min() if discrete and len(grid) > 1 else 1.0
    style: dict[str, Any] = {"marker": "o" if discrete else None, "linestyle": "-" if is_joined else "none"}
    for rank, (k, colour) in enumerate(zip(drawn, [DARK] if lines is None else colours(count))):
        shifted = places[order] + 0.3 * gap * (rank - (count - 1) / 2) / count if discrete else places
        ax.plot(shifted, average[0, k][order], color=colour, linewidth=2.2, label=in_key(names[k]), **style)
        if bounds:
            _band(ax, shifted, bounds[k][:, order], colour, discrete, band if lines is None else "")
    low, high = ax.get_ylim()
    if high - low < 1e-9 * abs(high):  # the curves are flat, and the axis would magnify their rounding errors
        ax.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))
    if discrete:
        ax.set_xlim(places.min() - 0.4 * gap, places.max() + 0.4 * gap)
    else:
        _rug(ax, values)
    ax.set(xlabel=text(variable, 70) + " (days)" * is_duration, ylabel=text(_quantity(record, column), 40, 3))
    if lines is None:
        key_above(ax, 3)
    else:
        title = text(lines.name, 30) + (f",\nwith {band.replace('% interval', '% intervals')}" if band else "")
        ax.legend(title=title, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), ncols=1 + count // 15)
    return figure_of(ax)


def _quantity(record: FittedAverage, column: int | None) -> str:
    """The name of what is drawn, at the level in that ``column`` if there is one."""
    study, name = record.study, record.text.prediction_name
    if study.levels is None:
        return f"Averaged {name}" if name else f"Mean prediction of {study.predicted_name}"
    of_level = f"at {study.levels.name}" if name else f"of {study.response_name} ="
    return f"Mean {name or 'probability'}" + ("" if column is None else f" {of_level} {study.levels[column]}")


def _rug(ax: Axes, values: pd.Series) -> None:
    """Mark the observed values. Of very many, those at even steps in rank are marked, which keeps both extremes."""
    distinct = values.drop_duplicates().sort_values()
    rug = distinct.iloc[np.linspace(0, len(distinct) - 1, min(len(distinct), _MOST_IN_RUG)).astype(int)]
    ax.plot(rug.array, np.zeros(len(rug)), "|", color=GREY, transform=ax.get_xaxis_transform(), markersize=10)


def _column(study: Study, level: Hashable | None, by: Column | None) -> int | None:
    """The place of the one level to show."""
    if study.levels is None:
        if level is not None:
            raise InputError("`level` picks a category of the response, and this response has none.")
        return None
    if level is None and by is None:
        return None
    if level is None or level not in (levels := study.levels.tolist()):
        need = "With `by` the curves are of one level" if level is None else f"The response has no level {level!r}"
        raise InputError(f"{need}. Pass level=, one of {listing(study.levels, 12)}.")
    return levels.index(level)


def _members(ax: Axes, places: Array, curves: Array, record: FittedAverage, is_joined: bool) -> None:
    """Draw the curves of the heaviest candidates, each as thick as its weight."""
    count = len(record.heaviest)
    label = "candidates, by weight" if len(curves) == count else f"the {len(curves)} heaviest of {count:,} candidates"
    for k, (curve, weight) in enumerate(zip(curves, record.weights[record.heaviest])):
        width = 0.6 + 3 * weight
        style: dict[str, Any] = {"linewidth": width}
        if not is_joined:
            style = {"linestyle": "none", "marker": "_", "markersize": 18, "markeredgewidth": width}
        ax.plot(places, curve, color=BLUE, alpha=0.45, label=None if k else label, **style)


def _band(ax: Axes, places: Array, bounds: Array, colour: str, discrete: bool, label: str) -> None:
    if discrete:
        ax.vlines(places, bounds[0], bounds[1], color=colour, linewidth=1.4, label=label)
    else:
        ax.fill_between(places, bounds[0], bounds[1], color=colour, alpha=0.15, linewidth=0, label=label)
