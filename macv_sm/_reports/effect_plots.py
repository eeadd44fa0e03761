"""Pictures of one effect: the importance of its terms, and the overlap of its arms."""

import numpy as np

from macv_sm._checks import whole_number
from macv_sm._effects.doubly_robust import ARMS, DoublyRobustEffect
from macv_sm._effects.effect import FittedEffect
from macv_sm._effects.imputations import Effects
from macv_sm._reports.plots import (
    BLUE,
    DARK,
    ORANGE,
    PALETTE,
    canvas,
    figure_of,
    importance_label,
    in_key,
    key_above,
    text,
)
from macv_sm._types import Axes, Figure
from macv_sm.exceptions import UnavailableError


def importance(effects: Effects, top: int, ax: Axes | None) -> Figure:
    table = effects.importance()
    shown = table.loc[table.sum(axis=1).nlargest(whole_number(top, "top", 1)).index]
    count, places = shown.shape[1], np.arange(len(shown))
    ax = canvas(ax, 7.5, 1.5 + (0.14 + 0.12 * count) * len(shown))
    for k, ((name, shares), colour) in enumerate(zip(shown.items(), PALETTE)):
        ax.barh(places + 0.8 * (k - (count - 1) / 2) / count, shares, 0.8 / count, color=colour, label=in_key(name))
    ax.set_yticks(places, [text(term) for term in shown.index], fontsize="small")
    ax.set(xlabel=importance_label(len(shown), len(table)), xlim=(0, 1), ylim=(len(shown) - 0.4, -0.6))
    key_above(ax, count)
    return figure_of(ax)


def overlap(effect: FittedEffect, bins: int, ax: Axes | None) -> Figure:
    if not isinstance(effect, DoublyRobustEffect):
        raise UnavailableError("Only estimand='ate' and 'att' have a propensity whose overlap can be drawn.")
    edges, ax = np.histogram_bin_edges(effect.propensity, whole_number(bins, "bins", 1)), canvas(ax)
    for arm, colour in ((1, ORANGE), (0, BLUE)):
        is_in_arm = effect.rows.y == arm
        totals = np.histogram(effect.propensity, edges, weights=effect.rows.weights_or_ones * is_in_arm)[0]
        heights, label = (2 * arm - 1) * 100 * totals / totals.sum(), f"{ARMS[arm]} ({is_in_arm.sum():,})"
        ax.bar(edges[:-1], heights, np.diff(edges), align="edge", color=colour, edgecolor="white", label=label)
    ax.axhline(0, color=DARK, linewidth=0.8)
    ax.yaxis.set_major_formatter(lambda height, _: f"{abs(height):g}")
    ax.set(xlabel=text(f"Leave-out propensity for {effect.treatment}", 70), ylabel="Per cent of the arm")
    key_above(ax, 2)
    return figure_of(ax)
