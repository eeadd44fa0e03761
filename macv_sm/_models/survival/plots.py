"""Averaged survival curves beside Kaplan and Meier's, above the numbers at risk."""

from dataclasses import replace
from typing import cast

import numpy as np

from macv_sm._checks import in_range
from macv_sm._engine.survival.risk_sets import RiskSets
from macv_sm._fitted.predictions import aimed
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.adjusted import AdjustedMeans
from macv_sm._inference.means import Groups, groups_of, mean_scale, means_with_errors
from macv_sm._inference.variance import variance_of
from macv_sm._models.survival.study import SurvivalStudy
from macv_sm._reports.curves import panel_below
from macv_sm._reports.level_axis import group_order
from macv_sm._reports.plots import DARK, GREY, PALETTE, canvas, colours, figure_of, in_key, text
from macv_sm._support import Array, confidence_level
from macv_sm._types import Axes, Column, Figure

_MOST_TIMES = 80


def _kaplan_meier(study: SurvivalStudy, members: Array) -> tuple[Array, Array]:
    """Return the corners of the curve of the rows in a mask, whatever their strata."""
    rows = study.estimator.rows.take(np.flatnonzero(members))
    assert rows.further is not None
    sets, weights = RiskSets(replace(rows, further=rows.further * [1, 1, 0])), rows.weights_or_ones
    survival = np.cumprod(np.append(1, 1 - sets.of_events(weights) / sets.at_risk(weights)))
    return np.concatenate([[0], sets.keys.imag, [rows.y.max()]]), np.append(survival, survival[-1])


def _grid(study: SurvivalStudy, begin: float, end: float) -> Array:
    """Return times between which straight lines follow the curves: even steps, the events, and the strata's ends.

    Each of a few events also has the moment before it, so that a Cox curve jumps. Of many events some are taken, among
    them those on both sides of any long gap.
    """
    _, stop, event, _ = study.estimator.follow_up
    times, count = np.unique(stop[event]), max(min(_MOST_TIMES, 400 // len(study.stratum_labels)), 2)
    even, ends = np.linspace(begin, end, count // 2 + 1), study.estimator.training.pieces.last_times
    if len(times) > count:
        beside = np.searchsorted(times, even)[:, None] - np.arange(2)
        times = np.append(
            np.quantile(times, np.linspace(0, 1, count // 2), method="lower"), times.take(beside, mode="clip")
        )
    else:
        times = np.append(times, np.nextafter(times, 0))
    found = np.unique(np.concatenate([times, even, ends[:count]]))
    return found[(begin <= found) & (found <= end)]


def survival_curves(
    record: FittedAverage, by: Column | None, until: float | None, alpha: float | None, ax: Axes | None
) -> Figure:
    study = cast(SurvivalStudy, record.study)
    groups, stop = groups_of(study, by, len(PALETTE)), study.estimator.rows.y
    is_adjusted = isinstance(by, str) and by in study.prepared.design.columns and not study.why_unidentified(by)
    # A mean over several strata ends with the shortest of them.
    last = (
        np.nanmax(stop) if by is not None and not is_adjusted else np.nanmin(study.estimator.training.pieces.last_times)
    )
    begin = float(study.estimator.follow_up.start.min())
    times = _grid(study, begin, last if until is None else in_range(until, "until", begin, np.inf))
    if by is None or is_adjusted:
        study.aimed(False, times=stop.max() if until is None else min(until, stop.max())).warn_of_short_strata()
    record, labels = aimed(record, {"times": times}, True)[0], ["all"] if groups.labels is None else list(groups.labels)
    if is_adjusted:
        found = AdjustedMeans((record,), {cast(str, by): labels}).means
        curves = np.vstack([found.values, found.bounds(alpha or 0.05)]).reshape(3, len(labels), -1)
    else:
        found = variance_of(record).inference(
            means_with_errors(variance_of(record), record.study.estimator, groups), mean_scale(record)
        )
        curves = np.array([found.values, *found.bounds(alpha or 0.05)]).swapaxes(1, 2)
    ax, codes = canvas(ax, 7.0, 4.4 + 0.22 * len(labels)), groups.codes[study.order]
    shades = dict(zip(group_order(study, by, labels), colours(len(labels))))
    for number, colour in shades.items():
        label, (mean, lower, upper) = labels[number], curves[:, number]
        ax.step(*_kaplan_meier(study, codes == number), where="post", color=colour, linewidth=1, linestyle="dotted")
        ax.plot(times, mean, color=colour, linewidth=2, label=in_key(label) if by is not None else "average")
        if alpha is not None:
            ax.fill_between(times, lower, upper, color=colour, alpha=0.15, linewidth=0)
    ax.plot(
        [],
        [],
        color=GREY,
        linewidth=1,
        linestyle="dotted",
        label="Kaplan-Meier, unadjusted" if is_adjusted else "Kaplan-Meier",
    )
    band = "" if alpha is None else f"\n({confidence_level(alpha)} pointwise intervals)"
    ax.set(
        ylabel=f"{'Adjusted survival' if is_adjusted else 'Survival'}{band}",
        ylim=(0, 1.02),
        xlim=(begin - 0.02 * (times[-1] - begin), times[-1]),
    )
    ax.legend(title=None if groups.labels is None else text(groups.labels.name, 30), frameon=False)
    _numbers_at_risk(panel_below(ax, 0.07 * (len(labels) + 1)), study, groups, shades)
    return figure_of(ax)


def _numbers_at_risk(ax: Axes, study: SurvivalStudy, groups: Groups, shades: dict[int, str]) -> None:
    """``shades`` has the colour for the number of each group, in the order of the rows to print."""
    start, stop, *_ = study.estimator.follow_up
    for time in (tick for tick in ax.get_xticks() if start.min() <= tick <= ax.get_xlim()[1]):
        is_at_risk = ((start < time) | (start == 0)) & (stop >= time)
        counts = np.bincount(groups.codes[study.order][is_at_risk], minlength=groups.count)
        for row, count in enumerate(counts[list(shades)]):
            ax.text(time, row, f"{count:,}", ha="center", va="center", color=DARK, fontsize="small")
    labels = [""] if groups.labels is None else [text(groups.labels[k], 30, 1) for k in shades]
    ax.set_yticks(range(len(labels)), labels, fontsize="small")
    for label, colour in zip(ax.get_yticklabels(), shades.values()):
        label.set_color(colour)
    ax.set(ylim=(len(labels) - 0.4, -0.6), xlabel=text(study.prepared.formula.response[0], 70))
    ax.set_title("Number at risk", loc="left", fontsize="small", pad=2)
    ax.tick_params(axis="y", length=0, pad=12)
    ax.spines[["top", "right", "left"]].set_visible(False)
