"""Pictures of an average or of a table. Each draws on ``ax``, or on a new figure, and returns the figure.

The axes, colours and labels that all of them share come first.
"""

from __future__ import annotations

import textwrap
from collections.abc import Hashable, Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from macv_sm._checks import choose, whole_number
from macv_sm._fitted import tables
from macv_sm._fitted.record import FittedAverage
from macv_sm._reports.escaping import visible
from macv_sm._support import Array, confidence_level, counted, decimals, percent, plain
from macv_sm.exceptions import InputError

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.cbook import boxplot_stats
    from matplotlib.colors import to_hex
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("Pictures need matplotlib: install macv-sm with the 'plot' extra.") from error

BLUE, ORANGE, GREY, DARK = "#0072B2", "#D55E00", "#9A9A9A", "#222222"
PALETTE = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", DARK, GREY)  # Okabe and Ito's, with a grey
MOST_CURVES = 12
_MOST_TERMS = 40


def canvas(ax: Axes | None, width: float = 7.0, height: float = 4.0) -> Axes:
    if ax is None:
        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def figure_of(ax: Axes) -> Figure:
    """Typed as users know it, though axes in a subfigure give that."""
    return cast(Figure, ax.figure)


def panels(count: int) -> list[Axes]:
    """Return that many axes on a new figure, at most three across."""
    across = min(count, 3)
    down = -(-count // across)
    grid = pyplot.subplots(down, across, figsize=(3.3 * across, 2.7 * down), layout="constrained", squeeze=False)[1]
    for spare in grid.flat[count:]:
        spare.remove()
    return list(grid.flat[:count])


def colours(count: int) -> list[str]:
    """Return colours for that many lines. If the palette has too few, they run along a scale."""
    if count <= len(PALETTE):
        return list(PALETTE[:count])
    return [to_hex(pyplot.get_cmap("viridis")(k / (count - 1))) for k in range(count)]


def colour_key(colours: Mapping[str, str]) -> list[Patch]:
    return [Patch(color=colour, label=name) for name, colour in colours.items()]


def text(label: Hashable, width: int = 45, lines: int = 2) -> str:
    """A name fitted to an axis: long words lose their middle first, and then the lines do."""
    name = str(plain(label))
    if len(name) > width * lines or any(len(word) > width for word in name.split()):
        most = width if " + " not in name else 18
        name = " ".join(
            word if len(word) <= most else f"{word[: most // 2]}…{word[1 - most // 2 :]}" for word in name.split()
        )
    whole = textwrap.wrap(name, width, break_on_hyphens=False) if len(name) > width else [visible(name)]
    if len(whole) > lines:  # the end often tells candidates apart
        whole = [*whole[: lines - 1], f"…{name[2 - width :]}"]
    return "\n".join(whole).replace("$", r"\$")  # a dollar sign would start mathematics


def in_key(name: Hashable) -> str:
    """A label for a legend, which would leave out one that starts with an underscore."""
    return f" {label}" if (label := text(name, 30))[:1] in ("_", "") else label


def interval_label(alpha: float, bounds: Array) -> str:
    return f"{confidence_level(alpha)} interval" if np.isfinite(bounds).any() else "no interval: see summary()"


def key_above(ax: Axes, columns: int, handles: list[Any] | None = None) -> None:
    """Put the legend in a row above the axes, where it hides nothing."""
    place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "handles": handles}
    ax.legend(ncols=columns, frameon=False, fontsize="small", columnspacing=1.2, **place)


def _bars(values: pd.Series, ax: Axes | None, label: str) -> Figure:
    ax = canvas(ax, 7.5, 1.2 + 0.38 * len(values))
    bars = ax.barh(np.arange(len(values)), values, color=BLUE, height=0.7)
    ax.bar_label(bars, fmt=lambda value: decimals(value, 2), padding=3, fontsize="small")
    ax.set_yticks(np.arange(len(values)), [text(name) for name in values.index], fontsize="small")
    ax.set(xlabel=label, xlim=(0, 1.15 * max(values.max() if len(values) else 1, 1e-9)), ylim=(len(values) - 0.4, -0.6))
    return figure_of(ax)


def weights(record: FittedAverage, top: int, ax: Axes | None) -> Figure:
    held = tables.weights(record).iloc[record.heaviest]
    shown = held.iloc[: whole_number(top, "top", 1)]
    others = held.iloc[len(shown) :]
    rest = f" ({len(others):,} more candidates share {decimals(others.sum(), 3)})" * bool(len(others))
    return _bars(shown, ax, f"Weight{rest}")


def importance(record: FittedAverage, top: int, ax: Axes | None) -> Figure:
    table = tables.importance(record)
    shown = table.nlargest(whole_number(top, "top", 1))
    return _bars(shown, ax, importance_label(len(shown), len(table)))


def importance_label(shown: int, count: int) -> str:
    return "Summed weight of the candidates with the term" + f"\n(the {shown} largest of {count:,})" * (shown < count)


def candidate_map(record: FittedAverage, top: int, ax: Axes | None) -> Figure:
    study, scored = record.study, record.matrix.scored
    chosen = record.heaviest[: whole_number(top, "top", 1)]
    names, holds = study.term_table([scored.candidates[position] for position in chosen])
    terms = [
        k for k in np.argsort(-record.weights[chosen] @ holds, kind="stable") if len(names) <= 20 or holds[:, k].any()
    ][:_MOST_TERMS]
    ax = canvas(ax, max(7.0, 3.5 + 0.35 * len(terms)), 5.5)
    heights = record.weights[chosen]
    tops, used, has_sign = np.cumsum(heights) - heights, set(), []
    for row, position in enumerate(chosen):
        owned = study.term_columns(scored.candidates[position])
        for place, term in enumerate(terms):
            if holds[row, term]:
                signs = set(np.sign(scored.fits.coef[position, owned.get(names[term], [])]).tolist())
                colour = BLUE if signs == {1.0} else ORANGE if signs == {-1.0} else GREY
                used.add(colour)
                has_sign.append(len(signs) > 1)
                ax.bar(place, heights[row], 0.94, bottom=tops[row], color=colour, edgecolor="white", linewidth=0.6)
    labelled = heights >= 0.03 * heights.sum()
    labels = [
        f"{text(study.level_text(scored.candidates[position]), 36, 1)}  {decimals(record.weights[position], 2)}".strip()
        for position in chosen[labelled]
    ]
    ax.set_yticks((tops + heights / 2)[labelled], labels, fontsize="small")
    ax.set_xticks(
        range(len(terms)),
        [text(names[term], 26) for term in terms],
        rotation=45,
        ha="right",
        rotation_mode="anchor",
        fontsize="small",
    )
    more = f"\n(the {len(chosen)} heaviest of {len(record.heaviest):,}, with {percent(heights.sum())} of the weight)"
    more *= len(chosen) < len(record.heaviest)
    ax.set(ylim=(heights.sum(), 0), xlim=(-0.6, len(terms) - 0.4), ylabel=f"Candidates by weight{more}")
    if len(terms) < len(names):
        ax.set_xlabel(f"The {len(terms)} terms of {len(names):,} that have most weight in these candidates")
    meanings = {"positive": BLUE, "negative": ORANGE, "mixed signs" if any(has_sign) else "included": GREY}
    key_above(ax, 3, colour_key({meaning: colour for meaning, colour in meanings.items() if colour in used}))
    return figure_of(ax)


def _name_points(ax: Axes, x: Array, y: Array, names: list[str]) -> None:
    """Name points, given from the highest down. A name that would cover another is lowered, and joined by a line."""
    ax.autoscale_view()
    # Sizes are in printer's points. A letter of the small font is about 5.5 wide, and a line 10 high.
    spots = ax.transData.transform(np.column_stack([x, y])) * 72 / ax.figure.dpi
    taken: list[tuple[float, float, float]] = []
    for point, (across, up), name in zip(zip(x, y), spots, names):
        left, right, height = across + 9, across + 9 + 5.5 * len(name), up
        for start, end, other in sorted(taken, key=lambda box: -box[2]):
            if left < end + 4 and start < right + 4 and abs(height - other) < 10:
                height = other - 10
        taken.append((left, right, height))
        line = {"arrowstyle": "-", "color": GREY, "linewidth": 0.6, "shrinkA": 0, "relpos": (0, 0.5)}
        backing = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.5}
        place: dict[str, Any] = {"xytext": (9, height - up), "textcoords": "offset points", "va": "center"}
        ax.annotate(name, point, fontsize="small", arrowprops=line, bbox=backing, **place)


def influence(record: FittedAverage, label: int, ax: Axes | None) -> Figure:
    matrix, study = record.matrix, record.study
    problem, rows = matrix.problem, study.estimator.rows
    losses = problem.weighted(problem.loss.value(problem.y, problem.average(record.weights)))
    parts, labels = np.bincount(rows.unit[matrix.used], losses, rows.n_units), study.unit_labels
    if not study.sample.grouped and study.sample.frequencies is not None:  # a row's cases are shown together
        parts, labels = np.add.reduceat(parts, study.sample.table_rows), study.table_labels
    ax = canvas(ax)
    ax.vlines(np.arange(len(parts)), 0, parts, color=BLUE, linewidth=1.2 if len(parts) < 300 else 0.5)
    largest = np.argsort(-parts)[: whole_number(label, "label", 0)]
    ax.plot(largest, parts[largest], "o", color=ORANGE, markersize=4)
    _name_points(ax, largest, parts[largest], [text(labels[unit], 24, 1) for unit in largest])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(
        xlabel=f"{study.unit_word.capitalize()}s, in order", ylabel=f"Leave-out {problem.loss.name}".replace("$", r"\$")
    )
    return figure_of(ax)


def quantile_process(tables: pd.DataFrame, name: str | None, alpha: float, ax: Axes | None) -> Figure:
    """``tables`` stacks the coefficient table of each level."""
    names = list(tables.index.unique(1))
    count = 1
    if name is not None:
        names, axes = [choose(name, names, "coefficient")], [canvas(ax)]
    else:
        names = [coefficient for coefficient in names if coefficient != "Intercept"] or names
        names, count = names[:MOST_CURVES], len(names)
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
        if panel is axes[0] or (place := panel.get_subplotspec()) is None or place.is_first_col():
            panel.set_ylabel(f"Coefficient\n({interval_label(alpha, tables['lower'].to_numpy())})")
    if count > len(names):
        figure_of(axes[0]).supxlabel(f"The first {len(names)} of {count:,} coefficients", fontsize="medium")
    return figure_of(axes[0])


def correlation(matrix: pd.DataFrame, ax: Axes | None) -> Figure:
    ax, size = canvas(ax, 6.6, 5.0), len(matrix)
    image = ax.imshow(matrix.to_numpy(), vmin=-1, vmax=1, cmap="RdBu")
    ticks = range(0, size, -(-size // 15))
    labels = [text(label, 24, 1) for label in matrix.index.astype(str)[list(ticks)]]
    ax.set_xticks(ticks, labels, rotation=90 if max(map(len, labels)) > 4 else 0)
    ax.set_yticks(ticks, labels)
    for (row, column), value in np.ndenumerate(matrix.to_numpy()) if size <= 10 else []:
        ax.text(
            column,
            row,
            decimals(value, 2),
            ha="center",
            va="center",
            color="white" if abs(value) > 0.6 else DARK,
            fontsize="small" if size <= 6 else "xx-small",
        )
    ax.set(xlabel=text(matrix.index.name), ylabel=text(matrix.index.name))
    ax.figure.colorbar(image, ax=ax, label="Averaged correlation")
    return figure_of(ax)


def loss_boxes(losses: pd.DataFrame, ax: Axes | None) -> Figure:
    longest = min(max(len(str(name)) for name in losses), 24)
    ax = canvas(ax, max(6.0, 1 + max(0.9, 0.1 * longest) * losses.shape[1]))
    columns = [column[np.isfinite(column)] for column in losses.to_numpy().T]
    mean = {"marker": "D", "markerfacecolor": ORANGE, "markeredgecolor": ORANGE, "markersize": 5}
    drawn = ax.boxplot(
        columns, showfliers=False, showmeans=True, patch_artist=True, meanprops=mean, medianprops={"color": DARK}
    )
    for k, box in enumerate(drawn["boxes"]):
        box.set(facecolor=GREY if k else BLUE, alpha=0.55)
    names = [
        text(name, 24, 3) + f"\n(infinite in\n{count} more)" * bool(count)
        for name, count in np.isinf(losses).sum().items()
    ]
    ax.set_xticks(range(1, len(columns) + 1), names)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set_ylabel("Test loss less the best single candidate's")
    if hidden := sum(len(box["fliers"]) for box in boxplot_stats(columns)):
        ax.set_xlabel(f"Not shown: {counted(hidden, 'point')} beyond the whiskers", fontsize="small")
    drawn["means"][0].set_label("mean")
    key_above(ax, 1, drawn["means"][:1])
    return figure_of(ax)
