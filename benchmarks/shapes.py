"""Ordinary problems that are large in some other way than their rows: levels, visits, categories, terms."""

import contextlib
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import MagicMock

import pandas as pd
from threadpoolctl import threadpool_limits

import macv_sm as macv
from benchmarks.memory import table
from benchmarks.timing import duration, formula, in_turn, timed

Work = Callable[[], Any]
Pair = tuple[Work, Work]


def _after(average: Work, use: Callable[[Any], Any]) -> Pair:
    """The average, and that ``use`` of a new one, so that its errors count too."""
    fresh: list[Any] = []
    return lambda: fresh.append(average()), lambda: use(fresh.pop())


def _fit(function: Callable[..., Any], text: str, data: pd.DataFrame, **keywords: Any) -> Work:
    return partial(function, text, data=data, n_jobs=1, **keywords)


def _partial_plot(function: Callable[..., Any]) -> Pair:
    """The axes draw nothing, so that Matplotlib's time is left out."""
    from matplotlib.axes import Axes

    average = _fit(function, "grade ~ x1 + x2 + x3", table(5000, 3, categories=20))
    return _after(average, lambda result: result.plot_partial("x1", ax=MagicMock(Axes, spines=MagicMock())))


def _stationary(size: int) -> Work:
    data = table(10 * size, visits=size)
    return _fit(macv.gee_average, "y ~ x1", data, groups="subject", time="time", cov_struct="stationary")


def _long_sum(count: int) -> Work:
    data = table(600, count)
    return partial(macv.ols_average(f"y ~ I({formula(count)[4:]})", data).predict, data)


def _product(levels: int) -> Work:
    data = table(1000).assign(site=lambda rows: rows.index % levels, time=lambda rows: rows.index * 7 // 3 % levels)
    return _fit(macv.ols_average, "y ~ x1 + C(site) * C(time)", data)


def _influence(rows: int) -> Work:
    from matplotlib.figure import Figure

    result = macv.ols_average("y ~ x1", table(rows))
    return lambda: result.plot_influence(ax=Figure().subplots())


# Two pieces of work, and the most that the second may take as a multiple of the first.
PAIRS: dict[str, tuple[Callable[[], Pair], float]] = {
    "Stationary GEE: clusters of 100, and of 1,000 rows": (lambda: (_stationary(100), _stationary(1000)), 12),
    "200 levels: the average, and `get_margeff`": (
        lambda: _after(
            _fit(macv.ols_average, "y ~ x1 + x2 + C(subject)", table(4000, visits=20)), lambda one: one.get_margeff()
        ),
        3,
    ),
    "20 unordered categories: the average, and `plot_partial`": (lambda: _partial_plot(macv.multinomial_average), 3),
    "20 ordered categories: the average, and `plot_partial`": (lambda: _partial_plot(macv.ordinal_average), 3),
    "A correlation of 100 visits: the average, and `summary`": (
        lambda: _after(
            _fit(macv.correlation_average, "y ~ x1", table(20_000, visits=100), groups="subject", time="time"),
            lambda one: one.summary(),
        ),
        3,
    ),
    "`predict` for a sum of 30, and of 300 columns": (lambda: (_long_sum(30), _long_sum(300)), 12),
    "Two crossed factors of 12, and of 40 levels, on 1,000 rows": (lambda: (_product(12), _product(40)), 12),
    "`plot_influence` for 10,000, and for 100,000 rows": (lambda: (_influence(10_000), _influence(100_000)), 12),
}


def shapes() -> pd.DataFrame:
    rows = []
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        for name, (make, target) in PAIRS.items():
            (first, _), (second, _) = in_turn(*make())
            rows.append([name, duration(first), duration(second), f"{second / first:.1f}", target])
    return pd.DataFrame(rows, columns=["Work", "First", "Second", "Ratio", "Target"])


def refusals() -> pd.DataFrame:
    from tests.core.refusals import CALLS

    def refused(call: Work) -> None:
        with contextlib.suppress(macv.exceptions.InputError):
            raise AssertionError(f"{call()} was not refused.")

    seconds = {name: timed(partial(refused, call))[0] for name, (_, call) in CALLS.items()}
    rows = [[name, duration(taken)] for name, taken in seconds.items()]
    return pd.DataFrame(rows, columns=["Refusal, with the making of its data", "Time (target: under 2 s)"])
