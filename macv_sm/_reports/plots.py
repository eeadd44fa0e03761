"""Pictures of an average or of a table. Each draws on ``ax``, or on a new figure, and returns the figure.

The axes, colours and labels that all of them share come first.
"""

from __future__ import annotations

import textwrap
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from macv_sm._checks import choose, in_range, whole_number
from macv_sm._fitted import tables
from macv_sm._fitted.predictions import leave_out_residuals
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.coefficients import candidate_params, coefficient_table
from macv_sm._inference.margins.variables import Variable
from macv_sm._inference.means import groups_of, mean_scale, partial_means
from macv_sm._inference.variance import variance_of
from macv_sm._inputs.cv.places import geometry_of
from macv_sm._study.study import Study
from macv_sm._support import Array, listing, plain
from macv_sm._types import Column, GeoSeries
from macv_sm.exceptions import InputError, UnavailableError

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.colors import to_hex
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch
except ImportError as error:
    raise ImportError("Pictures need matplotlib: install macv-sm with the 'plot' extra.") from error

BLUE, ORANGE, GREY, DARK = "#0072B2", "#D55E00", "#9A9A9A", "#222222"
PALETTE = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", DARK, GREY)  # Okabe and Ito's, with a grey
MOST_CURVES = 12
_MOST_MARKED, _MOST_POINTS = 30, 500
_NO_VALUE = "0.6"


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
    whole = textwrap.wrap(name, width)
    if len(whole) > lines:  # the end often tells candidates apart
        whole = [*whole[: lines - 1], f"…{name[2 - width :]}"]
    return "\n".join(whole).replace("$", r"\$")  # a dollar sign would start mathematics


def _bars(values: pd.Series, ax: Axes | None, label: str) -> Figure:
    ax = canvas(ax, 7.5, 1.2 + 0.38 * len(values))
    bars = ax.barh(np.arange(len(values)), values, color=BLUE, height=0.7)
    ax.bar_label(bars, fmt="%.3g", padding=3, fontsize="small")
    ax.set_yticks(np.arange(len(values)), [text(name) for name in values.index], fontsize="small")
    ax.set(xlabel=label, xlim=(0, 1.15 * max(values.max() if len(values) else 1, 1e-9)), ylim=(len(values) - 0.4, -0.6))
    return figure_of(ax)


def weights(record: FittedAverage, top: int, ax: Axes | None) -> Figure:
    held = tables.weights(record).iloc[record.heaviest]
    shown = held.iloc[: whole_number(top, "top", 1)]
    rest = (
        f" ({len(held) - len(shown):,} more candidates share {1 - shown.sum():.3f})" if len(held) > len(shown) else ""
    )
    return _bars(shown, ax, f"Weight{rest}")


def importance(record: FittedAverage, top: int, ax: Axes | None) -> Figure:
    return _bars(
        tables.importance(record).nlargest(whole_number(top, "top", 1)),
        ax,
        "Summed weight of the candidates with the term",
    )


def candidate_map(record: FittedAverage, top: int, ax: Axes | None) -> Figure:
    study, scored = record.study, record.matrix.scored
    chosen = record.heaviest[: whole_number(top, "top", 1)]
    names, holds = study.term_table([scored.candidates[position] for position in chosen])
    terms = [
        k for k in np.argsort(-record.weights[chosen] @ holds, kind="stable") if len(names) <= 20 or holds[:, k].any()
    ][:40]
    ax = canvas(ax, max(7.0, 3.5 + 0.35 * len(terms)), 5.5)
    heights = record.weights[chosen]
    tops = np.cumsum(heights) - heights
    for row, position in enumerate(chosen):
        owned = study.term_columns(scored.candidates[position])
        for place, term in enumerate(terms):
            if holds[row, term]:
                signs = set(np.sign(scored.fits.coef[position, owned.get(names[term], [])]).tolist())
                colour = BLUE if signs == {1.0} else ORANGE if signs == {-1.0} else GREY
                ax.bar(place, heights[row], 0.94, bottom=tops[row], color=colour, edgecolor="white", linewidth=0.6)
    labelled = heights >= 0.03 * heights.sum()
    labels = [
        f"{text(study.level_text(scored.candidates[position]), 20, 1)}  {record.weights[position]:.3g}".strip()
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
    more = f"\n(the {len(chosen)} heaviest of {len(record.heaviest):,}, with {heights.sum():.0%} of the weight)"
    more *= len(chosen) < len(record.heaviest)
    ax.set(ylim=(heights.sum(), 0), xlim=(-0.6, len(terms) - 0.4), ylabel=f"Candidates by weight{more}")
    handles = colour_key({"positive": BLUE, "negative": ORANGE, "mixed signs": GREY})
    ax.legend(handles=handles, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return figure_of(ax)


def coefficients(record: FittedAverage, names: str | Iterable[str] | None, alpha: float, ax: Axes | None) -> Figure:
    table, by_candidate = coefficient_table(record, alpha).to_frame(), candidate_params(record)
    if names is None:
        others = table.drop(index=record.study.estimator.constant_names, errors="ignore")
        others = others[[name.rpartition(":")[2] != "Intercept" for name in others.index]]
        names = list((others if len(others) else table)["z"].abs().fillna(0).nlargest(25).index)
        names = [name for name in table.index if name in names]
    names = [choose(name, table.index, "coefficient") for name in ([names] if isinstance(names, str) else names)]
    ax = canvas(ax, 7.5, 1.6 + 0.5 * len(names))
    # One axis for columns in any units: each coefficient is times its column's standard deviation.
    estimator = record.study.estimator
    scaled = len(names) > 1 and estimator.rows.x.shape[1] > 0
    spreads = dict(zip(table.index, estimator.spreads)) if scaled else {}
    good, rng = np.isfinite(record.matrix.candidate_criteria), np.random.default_rng(0)
    least = record.weights[record.heaviest[_MOST_MARKED - 1]] if len(record.heaviest) > _MOST_MARKED else 0.0
    for place, name in enumerate(names):
        unit = spreads.get(name) or 1.0
        values = by_candidate[name].to_numpy() * unit
        held = _thinned(np.flatnonzero(good & (values != 0)), record.weights)
        shares = record.weights[held]
        heights = place - 0.15 + rng.uniform(-0.12, 0.12, len(held))
        ax.scatter(values[held], heights, s=8, color=GREY, alpha=0.5, linewidths=0, label="candidate")
        is_heavy = (shares > 0) & (shares >= least)
        ax.scatter(
            values[held][is_heavy],
            heights[is_heavy],
            s=8 + 160 * shares[is_heavy],
            color=BLUE,
            alpha=0.7,
            linewidths=0,
            label=f"the {_MOST_MARKED} heaviest" if least else "with weight",
        )
        estimate, lower, upper = table.loc[name, ["coef", "lower", "upper"]] * unit
        ax.errorbar(
            estimate,
            place + 0.2,
            xerr=[[estimate - lower], [upper - estimate]],
            fmt="D",
            color=DARK,
            markersize=4,
            label=f"average, {1 - alpha:.0%} interval",
        )
    handles, labels = ax.get_legend_handles_labels()
    key = dict(zip(labels, handles))
    ax.legend(key.values(), key, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize="small")
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(names)), [text(name, 32) for name in names], fontsize="small")
    ax.set(
        ylim=(len(names) - 0.4, -0.6),
        xlabel="Coefficient per standard deviation of its column" if scaled else "Coefficient",
    )
    return figure_of(ax)


def _thinned(positions: Array, weights: Array) -> Array:
    """Return the candidates to draw. Of very many, those are the heaviest, and others at even steps in weight rank."""
    if len(positions) <= _MOST_POINTS:
        return positions
    ranked = positions[np.argsort(-weights[positions], kind="stable")]
    return np.union1d(ranked[:_MOST_MARKED], ranked[np.linspace(0, len(ranked) - 1, _MOST_POINTS).astype(int)])


def influence(record: FittedAverage, label: int, ax: Axes | None) -> Figure:
    matrix, study = record.matrix, record.study
    problem, rows = matrix.problem, study.estimator.rows
    losses = problem.weighted(problem.loss.value(problem.y, problem.average(record.weights)))
    parts, labels = np.bincount(rows.unit[matrix.used], losses, rows.n_units), study.unit_labels
    if not study.sample.grouped and study.sample.frequencies is not None:  # a row's cases are shown together
        parts, labels = np.add.reduceat(parts, study.sample.table_rows), study.table_labels
    ax = canvas(ax)
    ax.vlines(np.arange(len(parts)), 0, parts, color=BLUE, linewidth=1.2 if len(parts) < 300 else 0.5)
    for unit in np.argsort(-parts)[: whole_number(label, "label", 0)]:
        ax.plot(unit, parts[unit], "o", color=ORANGE, markersize=4)
        ax.annotate(
            text(labels[unit], 16, 1), (unit, parts[unit]), xytext=(4, 2), textcoords="offset points", fontsize="small"
        )
    ax.set(
        xlabel=f"{study.unit_word.capitalize()}s, in order", ylabel=f"Leave-out {problem.loss.name}".replace("$", r"\$")
    )
    return figure_of(ax)


def choropleth(
    record: FittedAverage, column: Column | None, geometry: GeoSeries | None, ax: Axes | None, style: dict[str, Any]
) -> Figure:
    sample = record.study.sample
    if (shapes := geometry_of(sample, geometry)) is None:
        raise UnavailableError(
            "A map needs a geometry. Fit the average to a GeoDataFrame, or pass geometry=data.geometry: a saved "
            "average does not keep it."
        )
    import geopandas

    values = leave_out_residuals(record) if column is None else sample.per_row(column, "column")
    name = f"{str(values.name).capitalize()} of {record.study.response_name}" if column is None else _name(column)
    shapes, values = shapes.iloc[sample.table_rows], values if column is None else values.iloc[sample.table_rows]
    if values.isna().all():
        raise UnavailableError(f"{name or 'The column'} has no value for any row in use.")
    defaults: dict[str, Any] = {"legend": True, "edgecolor": GREY, "linewidth": min(0.4, 200 / len(shapes))}
    if not shapes.geom_type.str.contains("Polygon").any():
        defaults["markersize"] = float(np.clip(12_000 / len(shapes), 2, 40))
    if values.isna().any():
        defaults["missing_kwds"] = {"color": _NO_VALUE}
    if values.dtype.kind in "iuf":
        values = values.astype(float)
        if not style.keys() & {"scheme", "categorical", "norm"}:
            defaults["legend_kwds"] = {"shrink": 0.7}
            if column is None:
                defaults.update(cmap="RdBu_r", vmin=-values.abs().max(), vmax=values.abs().max())
    else:
        defaults["legend_kwds"] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
        values = values.astype("category").cat.rename_categories(lambda level: str(level).replace("$", r"\$"))
    ax = canvas(ax, 7.0, 5.5)
    frame = geopandas.GeoDataFrame({"shown": values.array}, geometry=shapes.array, index=pd.RangeIndex(len(shapes)))
    frame.plot("shown", ax=ax, **{**defaults, **style})
    if geometry is None and sample.table is not None and len(shapes) < len(sample.table):
        others = sample.table.geometry.iloc[np.delete(np.arange(len(sample.table)), sample.in_table(sample.positions))]
        if len(others := others[others.notna() & ~others.is_empty]):
            others.plot(ax=ax, color=_NO_VALUE, markersize=defaults.get("markersize"))
    ax.set_axis_off()
    ax.set_title(text(name, 60))
    return figure_of(ax)


def _name(column: Column) -> str:
    name = column if isinstance(column, str) else getattr(column, "name", None)
    return "" if name is None else str(name)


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
        columns, showfliers=False, showmeans=True, patch_artist=True, meanprops=mean, medianprops={"color": DARK}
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
    values, groups, column = varied.values.dropna(), groups_of(study, by, len(PALETTE)), _column(study, level, by)
    groups = groups.without_certain_rows() if variable in study.zeroing_variables() else groups
    lines = study.levels if column is None and study.levels is not None else groups.labels
    discrete = varied.is_discrete or values.nunique() <= 2 or isinstance(values.dtype, pd.PeriodDtype)
    grid = varied.levels() if discrete else varied.grid(whole_number(points, "points", 2))
    band = "" if alpha is None else f"{100 * (1 - in_range(alpha, 'alpha')):g}% interval"
    if alpha is not None and variance_of(record).withheld:
        band = "no interval: see summary()"
    members = record.heaviest[: MOST_CURVES if lines is None else 0]
    found = partial_means(record, varied, grid, groups, members, alpha is not None)
    curves, average = (np.stack(parts, axis=-1) for parts in zip(*found))
    if study.levels is not None:
        curves, average = (part[:, :, 0] if column is None else part[:, column] for part in (curves, average))
    if values.dtype.kind == "m" and not discrete:
        grid, values = list(pd.Series(grid) / pd.Timedelta("1D")), values / pd.Timedelta("1D")
    ax, places, count = canvas(ax), np.arange(len(grid)) if discrete else np.asarray(grid), average.shape[1]
    if lines is None:
        _members(ax, places, curves[:, 0], record.weights[members])
    for k, (name, colour) in enumerate(zip(["average"], [DARK]) if lines is None else zip(lines, colours(count))):
        shifted, mean = places + 0.3 * (k - (count - 1) / 2) / count if discrete else places, average[0, k]
        ax.plot(shifted, mean, color=colour, linewidth=2.2, marker="o" if discrete else None, label=in_key(name))
        if alpha is not None:
            bounds = variance_of(record).inference(average[:, k], mean_scale(record)).bounds(alpha)
            _band(ax, shifted, bounds, colour, discrete, band if lines is None else "")
    if discrete:
        ax.set_xticks(places, [text(value, 14) for value in grid], rotation=45 if len(grid) > 6 else 0)
    else:
        rug = values.unique()[:2000]
        ax.plot(rug, np.zeros(len(rug)), "|", color=GREY, transform=ax.get_xaxis_transform(), markersize=10)
    name = record.text.prediction_name
    shown = f"Averaged {name}" if name else f"Mean prediction of {study.response_name}"
    if study.levels is not None:
        of_level = f"at {study.levels.name}" if name else f"of {study.response_name} ="
        shown = f"Mean {name or 'probability'}" + ("" if column is None else f" {of_level} {study.levels[column]}")
    ax.set(xlabel=text(variable, 70), ylabel=text(shown, 40))
    legend: dict[str, Any] = {"frameon": False}
    if lines is not None:
        legend["title"] = text(lines.name, 30) + (f",\nwith {band}{'s' * band.endswith('interval')}" if band else "")
        if lines is study.levels:
            legend |= {"loc": "center left", "bbox_to_anchor": (1, 0.5), "ncols": 1 + count // 15}
    ax.legend(**legend)
    return figure_of(ax)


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


def in_key(name: Hashable) -> str:
    """A label for a legend, which would leave out one that starts with an underscore."""
    return f" {label}" if (label := text(name, 30))[:1] in ("_", "") else label


def _members(ax: Axes, places: Array, curves: Array, weights: Array) -> None:
    for k, (curve, weight) in enumerate(zip(curves, weights)):
        label = None if k else "candidates, by weight"
        ax.plot(places, curve, color=BLUE, alpha=0.45, linewidth=0.6 + 3 * weight, label=label)


def _band(ax: Axes, places: Array, bounds: Array, colour: str, discrete: bool, label: str) -> None:
    if discrete:
        ax.vlines(places, bounds[0], bounds[1], color=colour, linewidth=1.4, label=label)
    else:
        ax.fill_between(places, bounds[0], bounds[1], color=colour, alpha=0.15, linewidth=0, label=label)
