"""The picture of the mean prediction along one variable."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from macv_sm._checks import choose, in_range, whole_number
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.groups import groups_of
from macv_sm._inference.means import Means, partial_means
from macv_sm._inference.variance import variance_of
from macv_sm._inputs.variables import Variable
from macv_sm._reports.canvas import BLUE, DARK, GREY, MOST_CURVES, PALETTE, canvas, figure_of, text
from macv_sm._support import Array
from macv_sm._types import Column
from macv_sm.exceptions import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def partial(
    record: FittedAverage, variable: str, points: int, by: Column | None, alpha: float | None, ax: Axes | None
) -> Figure:
    study, members = record.study, record.heaviest[:MOST_CURVES]
    design = study.explanatory_design()
    varied = Variable(design, choose(variable, design.columns, "variable"))
    if study.absorbs(variable):
        raise InputError(
            f"The absorbed effects hold a part of the effect of {variable}, so its curve is not identified."
        )
    values, groups = varied.values.dropna(), groups_of(study, by, len(PALETTE))
    discrete = varied.is_discrete or values.nunique() <= 2 or isinstance(values.dtype, pd.PeriodDtype)
    grid = varied.levels() if discrete else varied.grid(whole_number(points, "points", 2))
    level = "" if alpha is None else f"{100 * (1 - in_range(alpha, 'alpha')):g}% interval"
    found = partial_means(record, varied, grid, groups, members, alpha is not None)
    curves, average = (np.stack(parts, axis=-1) for parts in zip(*found))
    if values.dtype.kind == "m" and not discrete:
        grid, values = list(pd.Series(grid) / pd.Timedelta("1D")), values / pd.Timedelta("1D")
    ax, places = canvas(ax), np.arange(len(grid)) if discrete else np.asarray(grid)
    if groups.labels is None:
        _members(ax, places, curves[:, 0], record.weights[members])
    for group, name in enumerate(["average"] if groups.labels is None else groups.labels):
        colour, mean = DARK if groups.labels is None else PALETTE[group], average[0, group]
        own = places + 0.3 * (group - (groups.count - 1) / 2) / groups.count if discrete else places
        # A label that starts with an underscore would be left out of the key.
        ax.plot(own, mean, color=colour, linewidth=2.2, marker="o" if discrete else None, label=_shown(text(name, 30)))
        if alpha is not None:
            bounds = Means(
                pd.Series(mean), average[1, group], average[2:, group], variance_of(record), study.mean_range
            ).bounds(alpha)
            _band(ax, own, bounds, colour, discrete, level if groups.labels is None else "")
    if discrete:
        ax.set_xticks(places, [text(own, 14) for own in grid], rotation=45 if len(grid) > 6 else 0)
    else:
        rug = values.unique()[:2000]
        ax.plot(rug, np.zeros(len(rug)), "|", color=GREY, transform=ax.get_xaxis_transform(), markersize=10)
    ax.set(xlabel=text(variable, 70), ylabel=text(f"Mean prediction of {study.response_name}", 40))
    title = None if groups.labels is None else text(groups.labels.name, 30) + (f", with {level}s" if level else "")
    ax.legend(frameon=False, title=title)
    return figure_of(ax)


def _shown(label: str) -> str:
    return f" {label}" if label[:1] in ("_", "") else label


def _members(ax: Axes, places: Array, curves: Array, weights: Array) -> None:
    for k, (curve, weight) in enumerate(zip(curves, weights)):
        label = None if k else "candidates, by weight"
        ax.plot(places, curve, color=BLUE, alpha=0.45, linewidth=0.6 + 3 * weight, label=label)


def _band(ax: Axes, places: Array, bounds: Array, colour: str, discrete: bool, label: str) -> None:
    if discrete:
        ax.vlines(places, bounds[0], bounds[1], color=colour, linewidth=1.4, label=label)
    else:
        ax.fill_between(places, bounds[0], bounds[1], color=colour, alpha=0.15, linewidth=0, label=label)
