"""Where the levels of a variable lie along an axis, and in which order they come in a legend."""

import datetime
import numbers
import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from macv_sm._inference.margins.variables import Variable
from macv_sm._reports.plots import text
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._study.study import Study
from macv_sm._support import Array
from macv_sm._types import Axes, Column

# Labels along a sequence can be thinned, as the reader fills them in. Names cannot, so many more of them are kept.
_MOST_TICKS, _MOST_NAMES = 25, 60


def _numbers_in(values: Sequence[Hashable]) -> Array | None:
    """Return the values as numbers, if they are numbers or are labels that only the alphabet has put in order.

    Such labels must have one number each, as 'Week 8' and '<=-3' do.
    """
    if all(isinstance(value, numbers.Real) and not isinstance(value, bool) for value in values):
        return np.array(values, dtype=float)
    labels = list(map(str, values))
    found = [re.findall(r"(?:(?<!\w)-)?\d+(?:\.\d+)?", label) for label in labels]
    is_numbered = labels == sorted(labels) and {*map(len, found)} == {1} and len(np.unique(found)) == len(labels)
    return np.array(found, dtype=float)[:, 0] if is_numbered else None


def has_order(values: Sequence[Hashable]) -> bool:
    """Whether they are numbers or times, or are in an order that somebody chose and not that of the alphabet."""
    labels = list(map(str, values))
    is_time = all(isinstance(value, datetime.date | datetime.timedelta | pd.Period) for value in values)
    return is_time or _numbers_in(values) is not None or labels != sorted(labels)


def level_places(ax: Axes, values: Sequence[Hashable]) -> Array:
    """Return where the values lie on the horizontal axis, and label it.

    Numbers keep their distances, unless one lies so far out that it must be a code, such as -1000 for never.
    """
    places = np.arange(len(values), dtype=float) if (found := _numbers_in(values)) is None else found
    order, gaps = np.argsort(places), np.diff(np.sort(places))
    # Labels also need room: at their own distances, doses of 0, 1, 2 and 100 would be printed over each other.
    is_cramped = len(gaps) > 1 and len(values) <= _MOST_TICKS and gaps.min() < gaps.sum() / 40
    if is_cramped or (len(gaps) > 2 and gaps.max() > 0.9 * gaps.sum()):
        places = np.argsort(order).astype(float)
    is_named = found is None and all(isinstance(value, str) for value in values)
    ticks = order[:: -(-len(values) // (_MOST_NAMES if is_named else _MOST_TICKS))]
    labels = [_label(values[k]) for k in ticks]
    is_crowded = len(labels) * (1 + max(len(line) for label in labels for line in label.split("\n"))) > 70
    if len(labels) > _MOST_TICKS:
        ax.set_xticks(places[ticks], [label.replace("\n", " ") for label in labels], rotation=90, fontsize="x-small")
    else:
        ax.set_xticks(places[ticks], labels, rotation=45 * is_crowded, ha="right" if is_crowded else "center")
    return places


def _label(value: Hashable) -> str:
    if isinstance(value, float):
        return f"{value:.10g}"
    return text(value.date() if isinstance(value, pd.Timestamp) and value == value.normalize() else value, 30)


def group_order(study: Study, by: Column | None, labels: Sequence[Hashable]) -> list[int]:
    """Return the positions of the groups' ``labels`` in the order of their levels, which the formula may declare."""
    order = list(range(len(labels)))
    if isinstance(study, FormulaStudy) and isinstance(by, str) and by in study.prepared.design.columns:
        levels = Variable(study.prepared.design, by).ordered_levels()
        if set(labels) <= set(levels):
            order.sort(key=lambda k: levels.index(labels[k]))
    found = _numbers_in([labels[k] for k in order])
    return order if found is None else [order[k] for k in np.argsort(found)]
