"""One effect, or its imputations, as the averages behind it and the little that those do not hold."""

from collections.abc import Sequence

import numpy as np

from macv_sm._effects.doubly_robust import MODELLED_ARMS, DoublyRobustEffect
from macv_sm._effects.effect import FittedEffect
from macv_sm._effects.instruments import InstrumentedEffect
from macv_sm._effects.partialling import PartialledEffect
from macv_sm._fitted.record import FittedAverage
from macv_sm._storage.averages import State, save
from macv_sm._storage.container import require
from macv_sm._types import FilePath

_KINDS = {
    "coefficient": {"ols", "ols_absorbed"},
    "instrumented": {"ols", "ols_absorbed"},
    **{estimand: {"glm"} for estimand in MODELLED_ARMS},
}
"""Those that the treatment model of each estimand may have."""


def save_effects(effects: Sequence[FittedEffect], path: FilePath) -> None:
    states = [
        {
            "estimand": effect.estimand,
            "treatment": effect.treatment,
            "response": effect.response,
            "event": effect.event,
            "by_row": effect.by_row,
            "controls": effect.controls if isinstance(effect, InstrumentedEffect) else [],
        }
        for effect in effects
    ]
    save([record for effect in effects for record in effect.records], path, "effects", states)


def restored_effects(states: list[State], records: list[FittedAverage]) -> tuple[FittedEffect, ...]:
    """Each effect has as many of the ``records``, in order."""
    size = len(records) // len(states)
    return tuple(_effect(state, records[k * size : (k + 1) * size]) for k, state in enumerate(states))


def _effect(state: State, records: list[FittedAverage]) -> FittedEffect:
    estimand, (first, *others), by_row = state["estimand"], records, state["by_row"]
    require(first.study.kind in _KINDS.get(estimand, ()), "its estimand does not go with its averages")
    shape = (3 if estimand == "instrumented" else 1, len(first.study.order))
    require(by_row.shape == shape and np.isfinite(by_row[0]).all(), "its outcome does not fit its rows")
    require(len(others) == len(MODELLED_ARMS.get(estimand, [0] * (estimand == "coefficient"))), "it lacks an average")
    fields = estimand, state["treatment"], state["response"], state["event"], by_row, first, tuple(others)
    if estimand == "instrumented":
        return InstrumentedEffect(*fields, state["controls"])
    if estimand == "coefficient":
        is_alike = np.array_equal(others[0].study.order, first.study.order)
        require(is_alike and others[0].study.param_names == first.study.param_names, "its two averages differ")
        return PartialledEffect(*fields)
    are_arms = all(np.isin(arm.study.sample.positions, first.study.sample.positions).all() for arm in others)
    require(are_arms and {arm.study.kind for arm in others} <= {"ols", "glm"}, "its arms are not of its rows")
    return DoublyRobustEffect(*fields)
