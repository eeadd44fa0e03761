"""Pictures of estimates with their intervals: across specifications, a factor's levels, or adjusted means."""

import numpy as np
import pandas as pd

from macv_sm._checks import choose
from macv_sm._inference.adjusted import AdjustedMeans
from macv_sm._inference.events import Event
from macv_sm._inference.specifications import Specifications
from macv_sm._inference.wald import Inference
from macv_sm._reports.level_axis import has_order, level_places
from macv_sm._reports.plots import (
    BLUE,
    DARK,
    GREY,
    MOST_CURVES,
    ORANGE,
    canvas,
    colours,
    figure_of,
    in_key,
    interval_label,
    key_above,
    text,
)
from macv_sm._support import Array
from macv_sm._types import Axes, Figure
from macv_sm.exceptions import InputError

_MOST_CHOICES, _MOST_MARKED = 20, 12
_MOST_DRAWN_APART = 130


def specification_curve(found: Specifications, average: pd.Series, alpha: float, ax: Axes | None) -> Figure:
    """``average`` is the row of the coefficient table."""
    order = np.argsort(found.table["coef"].to_numpy(), kind="stable")
    table, (choices, omitted) = found.table.iloc[order], _telling_choices(found.choices.iloc[order])
    places, weights, below = np.arange(1, len(table) + 1), table["weight"].to_numpy(), 0.2 * choices.shape[1]
    marked = np.argsort(-weights, kind="stable")[: min(np.count_nonzero(weights), _MOST_MARKED)]
    ax = canvas(ax, 8.0, 4.3 + below)
    bounds, label = table[["lower", "upper"]].to_numpy().T, interval_label(alpha, table["lower"].to_numpy())
    if len(table) <= _MOST_DRAWN_APART:
        ax.vlines(places, *bounds, color=GREY, alpha=0.6, linewidth=1, label=f"own {label}")
        ax.plot(places, table["coef"], "o", color=DARK, markersize=2.5, label="candidate")
    else:
        ax.fill_between(
            places, bounds[0], bounds[1], step="mid", color=GREY, alpha=0.35, linewidth=0, label=f"own {label}"
        )
        ax.plot(places, table["coef"], color=DARK, linewidth=1.5, label="candidates")
    label = "with weight" if len(marked) == np.count_nonzero(weights) else f"the {len(marked)} heaviest"
    sizes = 30 + 200 * weights[marked]
    ax.scatter(places[marked], table["coef"].iloc[marked], sizes, ORANGE, edgecolors="white", zorder=3, label=label)
    ax.axhline(average["coef"], color=BLUE, linewidth=1.3, label="average")
    if np.isfinite(ends := average[["lower", "upper"]].to_numpy(dtype=float)).all():
        ax.hlines(ends, 0.4, len(table) + 0.6, color=BLUE, linewidth=0.8, linestyles="dashed", label="its interval")
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set(ylabel=text(f"Coefficient of {average.name}", 34), xlim=(0.4, len(table) + 0.6))
    key_above(ax, 5)
    grid = ax
    if choices.shape[1]:
        _choice_grid(grid := panel_below(ax, below / 3.2), choices, marked)
    grid.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)  # type: ignore[call-arg]
    shade = "; darker where more of them have the term" * (len(table) > _MOST_DRAWN_APART)
    rest = f"\n({omitted:,} choices that matter less are not shown)" * bool(omitted)
    grid.set_xlabel(f"Candidates, in the order of their estimates{shade}{rest}")
    return figure_of(ax)


def panel_below(ax: Axes, share: float) -> Axes:
    """Return new axes under ``ax``, with that share of its height. The two fill the place that it had."""
    if (place := ax.get_subplotspec()) is None:
        raise InputError("This picture has two panels, so `ax` must be a subplot, as from plt.subplots().")
    parts = place.subgridspec(2, 1, height_ratios=[1, share], hspace=0.03)
    ax.set_subplotspec(parts[0])
    ax.tick_params(axis="x", bottom=False, labelbottom=False)
    return figure_of(ax).add_subplot(parts[1], sharex=ax)


def _telling_choices(choices: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    """Return the choices that vary, by how well they sort the estimates, and the number that there is no room for."""
    varying = choices.loc[:, choices.nunique() > 1]
    ranks = np.arange(len(choices)) - (len(choices) - 1) / 2
    order = np.argsort(-np.abs(ranks @ varying.to_numpy(dtype=float)), kind="stable")
    return varying.iloc[:, order[:_MOST_CHOICES]], max(len(order) - _MOST_CHOICES, 0)


def _choice_grid(ax: Axes, choices: pd.DataFrame, marked: Array) -> None:
    """Where candidates are too many to tell apart, a cell's shade is the share of its run that makes the choice."""
    holds, count = choices.to_numpy(dtype=float), len(choices)
    edges = np.unique(np.linspace(0, count, _MOST_DRAWN_APART + 1).round().astype(int))
    shares = np.add.reduceat(holds, edges[:-1]) / np.diff(edges)[:, None]
    rows = np.arange(holds.shape[1] + 1) - 0.5
    ax.pcolormesh(edges + 0.5, rows, shares.T, cmap="Greys", vmin=0, vmax=1.5, rasterized=True)
    ax.hlines(rows, 0.5, count + 0.5, color="white", linewidth=3)
    which, choice = np.nonzero(holds[marked])
    ax.scatter(marked[which] + 1, choice, 26, ORANGE, edgecolors="white", linewidths=0.5, zorder=3)
    ax.set_yticks(rows[:-1] + 0.5, [text(name, 40, 1) for name in choices], fontsize="small")
    ax.set_ylim(rows[-1], rows[0])
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)


def event_study(event: Event, found: Inference, alpha: float, ax: Axes | None) -> Figure:
    ax, is_baseline, bounds = canvas(ax), ~event.matrix.any(axis=1), found.bounds(alpha)
    places, is_bounded = level_places(ax, event.levels), np.isfinite(bounds).all(axis=0) & ~is_baseline
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.vlines(places[is_bounded], *bounds[:, is_bounded], color=BLUE)
    for chosen, marker, face, label in (
        (is_bounded, "o", BLUE, f"coefficient, {interval_label(alpha, bounds)}"),
        (is_baseline, "o", "white", "reference"),
        (~is_bounded & ~is_baseline, "x", BLUE, "no interval: see summary()"),
    ):
        if chosen.any():
            ax.plot(places[chosen], found.values[chosen], marker, color=BLUE, markerfacecolor=face, label=label)
    # An average that gives the term little weight would pass for evidence of no effect.
    if not np.allclose(found.tested, found.values, rtol=0, atol=0.01 * np.nanmax(np.abs([found.tested, found.values]))):
        ax.plot(places[~is_baseline], found.tested[~is_baseline], "_", color=ORANGE, markersize=12, label="full model")
    ax.margins(x=max(0.05, 0.4 / max(len(places) - 1, 1)))
    ax.set(xlabel=text(event.variable, 70), ylabel=text(f"Coefficient of {event.term}", 40))
    key_above(ax, 4)
    return figure_of(ax)


def adjusted_means(means: AdjustedMeans, x: str | None, alpha: float, ax: Axes | None) -> Figure:
    study, grid = means.records[0].study, dict(means.grid)
    # The levels of a response are lines, but the times of a curve may lie along the axis.
    levels = {} if study.levels is None else {str(study.levels.name or study.response_name): list(study.levels)}
    grid, choices = grid | levels, grid | (levels if study.target_keywords else {})
    x = (
        max(reversed(choices), key=lambda name: len(grid[name]))
        if x is None
        else choose(x, choices, "variable for `x`")
    )
    others = {name: values for name, values in grid.items() if name != x}
    lines = pd.MultiIndex.from_product(list(others.values())) if others else [()]
    if len(lines) > MOST_CURVES:
        raise InputError(
            f"That would be {len(lines)} lines, and {MOST_CURVES} can be told apart. Ask for fewer values."
        )
    stacked = np.vstack([means.means.values, means.means.bounds(alpha)]).reshape(3, *map(len, grid.values()))
    by_line = np.moveaxis(stacked, 1 + list(grid).index(x), -1).reshape(3, len(lines), -1)
    places = level_places(ax := canvas(ax), grid[x])
    order, gap = np.argsort(places), np.diff(np.sort(places)).min() if len(places) > 1 else 1.0
    for k, (line, colour) in enumerate(zip(lines, colours(len(lines)))):
        shifted = places[order] + 0.25 * gap * (k - (len(lines) - 1) / 2) / len(lines)
        mean, lower, upper = by_line[:, k, order]
        ax.vlines(shifted, lower, upper, color=colour, linewidth=1.4)
        ax.plot(
            shifted,
            mean,
            "o-" if others and has_order(grid[x]) else "o",
            color=colour,
            label=in_key(", ".join(map(str, line))),
        )
    ax.set_xlim(places.min() - 0.4 * gap, places.max() + 0.4 * gap)
    what = means.records[0].text.prediction_name or ("probability" if levels else f"mean of {study.predicted_name}")
    ax.set(xlabel=text(x, 70), ylabel=f"{text(f'Adjusted {what}', 40)}\n({interval_label(alpha, stacked[1])})")
    if others:
        ax.legend(title=text(", ".join(others), 30), frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure_of(ax)
