"""Each coefficient across the candidates that hold it, with the average and its interval."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd

from macv_sm._checks import choose
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.coefficients import candidate_params, coefficient_table
from macv_sm._reports.plots import BLUE, DARK, GREY, canvas, figure_of, interval_label, key_above, pyplot, text
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._study.study import Study
from macv_sm._support import Array
from macv_sm._types import Axes, Figure
from macv_sm.exceptions import InputError

_MOST_NAMES, _MOST_MARKED, _MOST_POINTS = 25, 30, 500


def coefficients(record: FittedAverage, names: str | Iterable[str] | None, alpha: float, ax: Axes | None) -> Figure:
    table, by_candidate = coefficient_table(record, alpha).to_frame(), candidate_params(record)
    remarks: list[str] = []
    if names is None:
        names, remarks = _clearest(record.study, table)
    names = [choose(name, table.index, "coefficient") for name in ([names] if isinstance(names, str) else names)]
    if not names:
        raise InputError("`names` is empty. Name at least one coefficient.")
    # One axis must serve columns in any units, so each coefficient is multiplied by a typical change of its column.
    units = dict(zip(table.index, _typical_changes(record.study))) if len(names) > 1 else {}
    ax = canvas(ax, 7.5, 1.8 + (0.5 if len(names) <= 12 else 0.36) * len(names))
    good, rng = np.isfinite(record.matrix.candidate_criteria), np.random.default_rng(0)
    least = record.weights[record.heaviest[_MOST_MARKED - 1]] if len(record.heaviest) > _MOST_MARKED else 0.0
    interval = f"average, {interval_label(alpha, table.loc[names, 'lower'].to_numpy())}"
    heavy, most_holders = f"the {_MOST_MARKED} heaviest" if least else "with weight", 0
    for place, name in enumerate(names):
        unit = units.get(name) or 1.0
        values = by_candidate[name].to_numpy() * unit
        holders = np.flatnonzero(good & (values != 0))
        held, most_holders = _thinned(holders, record.weights), max(most_holders, len(holders))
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
            label=heavy,
        )
        estimate, lower, upper = table.loc[name, ["coef", "lower", "upper"]] * unit
        reach = [[estimate - lower], [upper - estimate]]
        bar = ax.errorbar(estimate, place + 0.2, xerr=reach, fmt="D", color=DARK, markersize=4, label=interval)
    # The key has marks of its own, as a row's would be empty if no weighted candidate held its coefficient.
    dots = [
        pyplot.Line2D([], [], linestyle="none", marker="o", color=colour, markersize=size, alpha=0.7, label=label)
        for colour, size, label in ((GREY, 2.5, "candidate"), (BLUE, 7, heavy))
    ]
    key_above(ax, 3, [*dots, bar])
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(names)), [text(name, 40) for name in names], fontsize="small")
    if most_holders > _MOST_POINTS:
        remarks.append(f"about {_MOST_POINTS} of up to {most_holders:,} candidates are drawn in a row")
    caption = "\n".join([_scale_name([units.get(name) or 1.0 for name in names], names), *map("({})".format, remarks)])
    ax.set(ylim=(len(names) - 0.4, -0.6), xlabel=caption)
    return figure_of(ax)


def _clearest(study: Study, table: pd.DataFrame) -> tuple[list[str], list[str]]:
    """Return the slopes with the largest test statistics in the table's order, and a remark if any are left out."""
    slopes = table.loc[study.slope_names or table.index]
    chosen = slopes["z"].abs().fillna(0).nlargest(_MOST_NAMES).index
    remark = f"the {len(chosen)} of {len(slopes):,} coefficients with the largest test statistics"
    return [name for name in slopes.index if name in chosen], [remark] * (len(chosen) < len(slopes))


def _scale_name(units: list[float], names: list[str]) -> str:
    scaled = sum(unit != 1 for unit in units)
    if scaled == len(names):
        return "Coefficient per standard deviation of its column"
    return (
        "Coefficient of a level or an indicator,\nor per standard deviation of a numeric variable"
        if scaled
        else "Coefficient"
    )


def _typical_changes(study: Study) -> Array:
    """Return the change of its column by which each coefficient is multiplied.

    That is the standard deviation for a numeric column. It is 1 for an indicator and for a factor's contrasts, or equal
    effects of a rare and a common level would look unequal. In an interaction with a factor it is the standard
    deviation of the numeric part, for every level alike.
    """
    if not isinstance(study, FormulaStudy):
        return np.zeros(0)
    design, space, spreads = study.prepared.design, study.prepared.space, study.estimator.spreads
    x, fixed = study.prepared.rows.x, dict[int, float]()
    for block, columns in space.places.items():
        codes = [code for code, _ in block if code != space.part]
        numeric = [design.encoded(code) for code in codes if code not in space.categorical]
        if len(numeric) < len(codes):
            fixed |= dict.fromkeys(columns, math.prod(_spread(values, study.sample.cases) for values in numeric))
        else:
            fixed |= {column: 1.0 for column in columns if _is_indicator(x[:, column])}
    fixed |= {of[column]: unit for of in study.estimator.companions for column, unit in fixed.items() if column in of}
    return np.array([fixed.get(place, spread) for place, spread in enumerate(spreads)])


def _is_indicator(values: Array) -> bool:
    """Whether they are two values that lie 1 apart, as 0 and 1 still do once they are centred."""
    return len(distinct := np.unique(values)) == 2 and math.isclose(distinct[1] - distinct[0], 1)


def _spread(values: Array, cases: Array | None) -> float:
    """The root of the mean variance of a numeric factor's columns, or 1 for an indicator."""
    if _is_indicator(values):
        return 1.0
    return float(np.sqrt(np.average((values - np.average(values, 0, cases)) ** 2, 0, cases).mean()))


def _thinned(positions: Array, weights: Array) -> Array:
    """Return the candidates to draw. Of very many, those are the heaviest, and others at even steps in weight rank."""
    if len(positions) <= _MOST_POINTS:
        return positions
    ranked = positions[np.argsort(-weights[positions], kind="stable")]
    return np.union1d(ranked[:_MOST_MARKED], ranked[np.linspace(0, len(ranked) - 1, _MOST_POINTS).astype(int)])
