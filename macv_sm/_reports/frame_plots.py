"""Pictures of a table: coefficients by quantile, a correlation matrix, and losses by method."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from macv_sm._checks import choose
from macv_sm._reports.canvas import BLUE, DARK, GREY, MOST_CURVES, ORANGE, canvas, figure_of, panels, text
from macv_sm.exceptions import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def quantile_process(tables: pd.DataFrame, name: str | None, ax: Axes | None) -> Figure:
    """``tables`` stacks the coefficient table of each level."""
    names = list(tables.index.unique(1))
    if name is not None:
        names, axes = [choose(name, names, "coefficient")], [canvas(ax)]
    else:
        names = ([coefficient for coefficient in names if coefficient != "Intercept"] or list(names))[:MOST_CURVES]
        if ax is not None and len(names) > 1:
            raise InputError("One `ax` shows one coefficient: pass its name too.")
        axes = panels(len(names)) if ax is None else [ax]
    for coefficient, panel in zip(names, map(canvas, axes)):
        table = tables.xs(coefficient, level=1)
        panel.fill_between(table.index, table["lower"], table["upper"], color=BLUE, alpha=0.2, linewidth=0)
        panel.plot(table.index, table["coef"], "o-", color=BLUE, markersize=4)
        panel.axhline(0, color=GREY, linewidth=0.8, zorder=0)
        panel.set_title(text(coefficient, 32), fontsize="medium")
        panel.set_xlabel("Quantile level")
    return figure_of(axes[0])


def correlation(matrix: pd.DataFrame, ax: Axes | None) -> Figure:
    ax, size = canvas(ax, 5.5, 4.5), len(matrix)
    image = ax.imshow(matrix.to_numpy(), vmin=-1, vmax=1, cmap="RdBu")
    ticks = range(0, size, -(-size // 15))
    labels = [text(label, 14, 1) for label in matrix.index.astype(str)[list(ticks)]]
    ax.set_xticks(ticks, labels, rotation=90 if max(map(len, labels)) > 4 else 0)
    ax.set_yticks(ticks, labels)
    for (row, column), value in np.ndenumerate(matrix.to_numpy()) if size <= 10 else []:
        ax.text(
            column,
            row,
            f"{value:.2f}",
            ha="center",
            va="center",
            color="white" if abs(value) > 0.6 else DARK,
            fontsize="small",
        )
    ax.set(xlabel=text(matrix.index.name), ylabel=text(matrix.index.name))
    ax.figure.colorbar(image, ax=ax, label="Averaged correlation")
    return figure_of(ax)


def loss_boxes(losses: pd.DataFrame, ax: Axes | None) -> Figure:
    ax = canvas(ax, max(6.0, (1.1 if max(map(len, losses)) <= 12 else 1.6) * losses.shape[1]))
    columns = [column[np.isfinite(column)] for column in losses.to_numpy().T]
    mean = {"marker": "D", "markerfacecolor": ORANGE, "markeredgecolor": ORANGE, "markersize": 5}
    drawn = ax.boxplot(
        columns,
        showfliers=False,
        showmeans=True,
        patch_artist=True,
        meanprops=mean,
        medianprops={"color": DARK},
    )
    for k, box in enumerate(drawn["boxes"]):
        box.set(facecolor=GREY if k else BLUE, alpha=0.55)
    names = [
        text(name.replace("_", " "), 18, 3) + f"\n(infinite in\n{count} more)" * bool(count)
        for name, count in np.isinf(losses).sum().items()
    ]
    ax.set_xticks(range(1, len(columns) + 1), names)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set_ylabel("Test loss less the best single candidate's")
    ax.legend([drawn["means"][0]], ["mean"], frameon=False)
    return figure_of(ax)
