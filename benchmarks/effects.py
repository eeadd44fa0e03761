"""What one effect costs, against the separate averages that it is made of."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import macv_sm as macv
from benchmarks.timing import duration, in_turn


def _sample(rows: int, columns: int) -> tuple[str, pd.DataFrame]:
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((rows, columns))).add_prefix("x")
    side, index = " + ".join(data), data @ (0.5 / np.arange(1.0, columns + 1))
    data = data.assign(
        w=rng.standard_normal(rows), d=index + rng.standard_normal(rows), arm=index > rng.logistic(size=rows)
    )
    return side, data.assign(y=0.5 * data["d"] + index + rng.standard_normal(rows))


def _calls(estimand: str, rows: int, columns: int) -> tuple[Callable[[], list], Callable[[], list]]:
    side, data = _sample(rows, columns)
    options: dict[str, Any] = {"candidates": "all" if columns <= 10 else "path", "n_jobs": 1}
    ols = partial(macv.ols_average, **options)
    if estimand == "coefficient":
        return (
            lambda: [macv.effect_average(f"y ~ {side}", data, "d", **options)],
            lambda: [ols(f"{name} ~ {side}", data) for name in "yd"],
        )
    if estimand == "ate":
        return (
            lambda: [macv.effect_average(f"y ~ {side}", data, "arm", estimand="ate", **options)],
            lambda: [
                macv.glm_average(f"arm ~ {side}", data, family="binomial", **options),
                *(ols(f"y ~ {side}", arm) for _, arm in data.groupby("arm")),
            ],
        )
    return (
        lambda: [macv.iv_average(f"y ~ w + [d ~ {side}]", data, **options)],
        lambda: [
            ols(f"d ~ w + {side}", data, keep="w"),
            *(macv.ols_average(f"{name} ~ w", data, keep="w") for name in "yd"),
        ],
    )


def _with_intervals(call: Callable[[], list]) -> list:
    return [result.conf_int() for result in call()]


def effects() -> pd.DataFrame:
    table = []
    for estimand in ("coefficient", "ate", "instruments"):
        for rows, columns in ((500, 4), (2000, 10), (50_000, 6), (1000, 40)):
            calls = _calls(estimand, rows, columns)
            (ours, _), (parts, _) = in_turn(*calls)
            (whole, _), (whole_parts, _) = in_turn(*(partial(_with_intervals, call) for call in calls))
            ratios = [f"{ours / parts:.2f}", f"{whole / whole_parts:.2f}"]
            table.append([estimand, f"{rows:,} rows, {columns} terms", duration(ours), *ratios])
    return pd.DataFrame(table, columns=["Effect", "Sample", "Time", "Ratio (target 1.25)", "With intervals"])
