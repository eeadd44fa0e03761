"""The random effects in order, with their intervals."""

import numpy as np
import pandas as pd

from macv_sm._checks import choose
from macv_sm._inference.wald import critical_value
from macv_sm._reports.plots import BLUE, GREY, canvas, figure_of, pyplot, text
from macv_sm._support import confidence_level
from macv_sm._types import Axes, Figure
from macv_sm.exceptions import InputError

_MOST_NAMED = 40


def caterpillars(
    levels: list[tuple[pd.DataFrame, pd.DataFrame]], effect: str | None, alpha: float, ax: Axes | None
) -> Figure:
    """``levels`` has the modes and the spreads for each level of grouping."""
    shown = {
        name if number == 0 else f"{name}[{modes.index.names[1]}]": (modes[name], spreads[name])
        for number, (modes, spreads) in enumerate(levels)
        for name in modes
    }
    shown = shown if effect is None else {effect: shown[choose(effect, shown, "random effect")]}
    if ax is not None and len(shown) > 1:
        raise InputError("One `ax` shows one effect: pass its name too.")
    reach, axes = critical_value(np.inf, alpha), [ax]
    if ax is None:
        height = max(1.5 + 0.17 * min(len(modes), _MOST_NAMED) for modes, _ in shown.values())
        size = 1 + 3.2 * len(shown), height
        axes = list(pyplot.subplots(1, len(shown), figsize=size, layout="constrained", squeeze=False)[1][0])
    for panel, (name, (modes, spreads)) in zip(map(canvas, axes), shown.items()):
        order, places, is_few = np.argsort(modes.to_numpy()), np.arange(len(modes)), len(modes) <= _MOST_NAMED
        modes, half = modes.iloc[order], reach * spreads.to_numpy()[order]
        panel.axvline(0, color=GREY, linewidth=0.8, zorder=0)
        panel.hlines(places, modes - half, modes + half, color=BLUE, linewidth=1.2 if is_few else 0.5, alpha=0.7)
        panel.plot(modes.to_numpy(), places, "o", color=BLUE, markersize=4 if is_few else 1.5)
        labels = [
            ":".join(map(str, label)) if isinstance(label, tuple) else label
            for label in modes.index[: is_few * len(modes)]
        ]
        panel.set_yticks(places[: len(labels)], [text(label, 20, 1) for label in labels], fontsize="small")
        grouping = ":".join(map(str, modes.index.names)) + ("" if is_few else f", {len(modes):,} in order")
        panel.set(
            xlabel=f"{text(f'Random effect: {name}', 30)}\n({confidence_level(alpha)} intervals)",
            ylabel=text(grouping, 40),
        )
    return figure_of(panel)
