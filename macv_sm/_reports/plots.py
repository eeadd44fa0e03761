"""Pictures of an average. Each draws on ``ax``, or on a new figure, and returns the figure."""

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from macv_sm._checks import choose, whole_number
from macv_sm._inputs.factors import levels_of
from macv_sm._results.margeff import is_discrete, set_to
from macv_sm._support import Array, plain
from macv_sm.exceptions import InputError

try:
    from matplotlib import pyplot
    from matplotlib.patches import Patch
except ImportError as error:
    raise ImportError("Pictures need matplotlib: install macv-sm with the 'plot' extra.") from error

if TYPE_CHECKING:
    from macv_sm._results.model_average import ModelAverage

BLUE, ORANGE, GREY, DARK = "#0072B2", "#D55E00", "#9A9A9A", "#222222"
_MOST_CURVES = 12


def canvas(ax: Any, width: float = 7.0, height: float = 4.0) -> Any:
    if ax is None:
        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(name: Any, width: int = 45, lines: int = 2) -> str:
    """A name fitted to an axis: long words lose their middle first, and then the lines do."""
    name = str(plain(name))
    if len(name) > width * lines or any(len(word) > width for word in name.split()):
        most = width if " + " not in name else 18
        name = " ".join(
            word if len(word) <= most else f"{word[: most // 2]}…{word[1 - most // 2 :]}" for word in name.split()
        )
    whole = textwrap.wrap(name, width)
    if len(whole) > lines:  # the end often tells candidates apart
        whole = [*whole[: lines - 1], f"…{name[2 - width :]}"]
    return "\n".join(whole).replace("$", r"\$")  # a dollar sign would start mathematics


def _bars(values: pd.Series, ax: Any, label: str) -> Any:
    ax = canvas(ax, 7.5, 1.2 + 0.38 * len(values))
    bars = ax.barh(np.arange(len(values)), values, color=BLUE, height=0.7)
    ax.bar_label(bars, fmt="%.3g", padding=3, fontsize="small")
    ax.set_yticks(np.arange(len(values)), [text(name) for name in values.index], fontsize="small")
    ax.set(
        xlabel=label,
        xlim=(0, 1.15 * max(values.max() if len(values) else 1, 1e-9)),
        ylim=(len(values) - 0.4, -0.6),
    )
    return ax.figure


def weights(result: "ModelAverage", top: int, ax: Any) -> Any:
    held = result.weights.iloc[result._weighted]
    shown = held.iloc[: whole_number(top, "top", 1)]
    rest = (
        f" ({len(held) - len(shown):,} more candidates share {1 - shown.sum():.3f})" if len(held) > len(shown) else ""
    )
    return _bars(shown, ax, f"Weight{rest}")


def importance(result: "ModelAverage", top: int, ax: Any) -> Any:
    return _bars(
        result.importance.nlargest(whole_number(top, "top", 1)),
        ax,
        "Summed weight of the candidates with the term",
    )


def candidate_map(result: "ModelAverage", top: int, ax: Any) -> Any:
    study, scored = result._study, result._outcome.scored
    chosen = result._weighted[: whole_number(top, "top", 1)]
    names, holds = study.term_table([scored.candidates[at] for at in chosen])
    terms = [
        k for k in np.argsort(-result._weights[chosen] @ holds, kind="stable") if len(names) <= 20 or holds[:, k].any()
    ][:40]
    ax = canvas(ax, max(7.0, 3.5 + 0.35 * len(terms)), 5.5)
    heights = result._weights[chosen]
    tops = np.cumsum(heights) - heights
    for row, at in enumerate(chosen):
        owned = study.term_columns(scored.candidates[at])
        for place, term in enumerate(terms):
            if holds[row, term]:
                signs = set(np.sign(scored.fits.coef[at, owned.get(names[term], [])]).tolist())
                colour = BLUE if signs == {1.0} else ORANGE if signs == {-1.0} else GREY
                ax.bar(
                    place,
                    heights[row],
                    0.94,
                    bottom=tops[row],
                    color=colour,
                    edgecolor="white",
                    linewidth=0.6,
                )
    labelled = heights >= 0.03 * heights.sum()
    described = result._description
    variants = described.get(study.variant_column, [""] * len(result._weights))
    labels = [f"{text(variants[at], 20, 1)}  {result._weights[at]:.3g}".strip() for at in chosen[labelled]]
    ax.set_yticks((tops + heights / 2)[labelled], labels, fontsize="small")
    ax.set_xticks(
        range(len(terms)),
        [text(names[term], 26) for term in terms],
        rotation=45,
        ha="right",
        rotation_mode="anchor",
        fontsize="small",
    )
    more = f" (the {len(chosen)} heaviest of {len(result._weighted):,})" if len(chosen) < len(result._weighted) else ""
    ax.set(ylim=(heights.sum(), 0), xlim=(-0.6, len(terms) - 0.4), ylabel=f"Candidates by weight{more}")
    key = {"positive": BLUE, "negative": ORANGE, "mixed signs": GREY}
    handles = [Patch(color=colour, label=name) for name, colour in key.items()]
    ax.legend(handles=handles, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return ax.figure


def coefficients(result: "ModelAverage", names: Any, alpha: float, ax: Any) -> Any:
    table, by_candidate = result.to_frame(alpha), result.candidate_params
    if names is None:
        others = table.drop(index="Intercept", errors="ignore")
        names = list((others if len(others) else table)["z"].abs().fillna(0).nlargest(25).index)
        names = [name for name in table.index if name in names]
    names = [choose(name, table.index, "coefficient") for name in ([names] if isinstance(names, str) else names)]
    ax = canvas(ax, 7.5, 1.6 + 0.5 * len(names))
    # One axis for columns in any units: each coefficient is times its column's standard deviation.
    bank = result._study.estimator.rows.x
    scaled = len(names) > 1 and bank.shape[1] > 0
    spreads = dict(zip(table.index, bank.std(axis=0))) if scaled else {}
    good, rng = np.isfinite(result._outcome.own), np.random.default_rng(0)
    for place, name in enumerate(names):
        unit = spreads.get(name) or 1.0
        values = by_candidate[name].to_numpy() * unit
        held = np.flatnonzero(good & (values != 0))
        shares = result._weights[held]
        heights = place - 0.15 + rng.uniform(-0.12, 0.12, len(held))
        ax.scatter(values[held], heights, s=8, color=GREY, alpha=0.5, linewidths=0, label="candidate")
        ax.scatter(
            values[held][shares > 0],
            heights[shares > 0],
            s=8 + 160 * shares[shares > 0],
            color=BLUE,
            alpha=0.7,
            linewidths=0,
            label="with weight",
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
    ax.legend(
        key.values(),
        key,
        ncols=3,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        frameon=False,
        fontsize="small",
    )
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(names)), [text(name, 32) for name in names], fontsize="small")
    ax.set(
        ylim=(len(names) - 0.4, -0.6),
        xlabel="Coefficient per standard deviation of its column" if scaled else "Coefficient",
    )
    return ax.figure


def influence(result: "ModelAverage", label: int, ax: Any) -> Any:
    outcome, study = result._outcome, result._study
    problem, rows = outcome.problem, study.estimator.rows
    losses = problem.weighted(problem.loss.value(problem.y, problem.average(result._weights)))
    parts = np.bincount(rows.unit[outcome.used], losses, rows.n_units)
    ax = canvas(ax)
    ax.vlines(np.arange(len(parts)), 0, parts, color=BLUE, linewidth=1.2 if len(parts) < 300 else 0.5)
    for unit in np.argsort(-parts)[: whole_number(label, "label", 0)]:
        ax.plot(unit, parts[unit], "o", color=ORANGE, markersize=4)
        ax.annotate(
            text(study.unit_labels[unit], 16, 1),
            (unit, parts[unit]),
            xytext=(4, 2),
            textcoords="offset points",
            fontsize="small",
        )
    ax.set(
        xlabel=f"{study.unit_word.capitalize()}s, in order",
        ylabel=f"Leave-out {problem.loss.name}".replace("$", r"\$"),
    )
    return ax.figure


def partial(result: "ModelAverage", variable: str, points: int, ax: Any) -> Any:
    study, chosen = result._study, result._weighted
    variables = study.variables()
    values, in_a_factor = variables[choose(variable, variables, "variable")]
    discrete = is_discrete(values, in_a_factor) or values.nunique() <= 2
    grid: Any = (
        levels_of(values) if discrete else np.linspace(values.min(), values.max(), whole_number(points, "points", 2))
    )
    values = values if discrete else values.astype(float)
    curves: Array = np.column_stack(
        [result._outcome.predict(set_to(study, variable, values, level), chosen).mean(axis=1) for level in grid]
    )
    ax, places = canvas(ax), np.arange(len(grid)) if discrete else grid
    marker = "o" if discrete else None
    for k, (curve, at) in enumerate(zip(curves[:_MOST_CURVES], chosen)):
        ax.plot(
            places,
            curve,
            color=BLUE,
            alpha=0.45,
            linewidth=0.6 + 3 * result._weights[at],
            label=None if k else "candidates, by weight",
        )
    ax.plot(places, result._weights[chosen] @ curves, color=DARK, linewidth=2.2, marker=marker, label="average")
    if discrete:
        ax.set_xticks(places, [text(level, 14) for level in grid], rotation=45 if len(grid) > 6 else 0)
    else:
        ax.plot(
            values.unique()[:2000],
            np.zeros(min(values.nunique(), 2000)),
            "|",
            color=GREY,
            transform=ax.get_xaxis_transform(),
            markersize=10,
        )
    ax.set(xlabel=text(variable, 70), ylabel=text(f"Mean prediction of {study.response_name}", 40))
    ax.legend(frameon=False)
    return ax.figure


def quantile_process(averages: dict[float, "ModelAverage"], name: str | None, alpha: float, ax: Any) -> Any:
    tables = pd.concat({q: average.to_frame(alpha) for q, average in averages.items()})
    names: Iterable[str] = tables.index.unique(1)
    if name is not None:
        names, axes = [choose(name, names, "coefficient")], [canvas(ax)]
    else:
        names = ([own for own in names if own != "Intercept"] or list(names))[:_MOST_CURVES]
        if ax is not None and len(names) > 1:
            raise InputError("One `ax` shows one coefficient: pass its name too.")
        across = min(len(names), 3)
        down = -(-len(names) // across)
        axes = (
            [ax]
            if ax is not None
            else pyplot.subplots(down, across, figsize=(3.3 * across, 2.7 * down), layout="constrained", squeeze=False)[
                1
            ]
            .ravel()
            .tolist()
        )
        for spare in axes[len(names) :]:
            spare.remove()
    for own, panel in zip(names, map(canvas, axes)):
        table = tables.xs(own, level=1)
        panel.fill_between(table.index, table["lower"], table["upper"], color=BLUE, alpha=0.2, linewidth=0)
        panel.plot(table.index, table["coef"], "o-", color=BLUE, markersize=4)
        panel.axhline(0, color=GREY, linewidth=0.8, zorder=0)
        panel.set_title(text(own, 32), fontsize="medium")
        panel.set_xlabel("Quantile level")
    return axes[0].figure


def correlation(matrix: pd.DataFrame, ax: Any) -> Any:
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
    return ax.figure


def loss_boxes(losses: pd.DataFrame, ax: Any) -> Any:
    ax = canvas(ax, max(6.0, 1.1 * losses.shape[1]))
    columns = [own[np.isfinite(own)] for own in losses.to_numpy().T]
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
    ax.set_xticks(range(1, len(columns) + 1), [name.replace("_", "\n") for name in losses.columns])
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set_ylabel("Test loss less the best single candidate's")
    ax.legend([drawn["means"][0]], ["mean"], frameon=False)
    return ax.figure
