"""What regularised weights add to a call, and what follows from them when thousands are positive."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import macv_sm as macv
from benchmarks.timing import decaying, duration, formula, respiratory_average, timed


def _pictures(result: macv.ModelAverage) -> None:
    for draw in (
        result.plot_weights,
        result.plot_candidates,
        result.plot_coefficients,
        partial(result.plot_partial, "x1"),
    ):
        draw(ax=Figure().subplots())


def _save_and_load(result: macv.ModelAverage) -> None:
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder, "average.macv"))
        macv.load(path)


def _steps(average: Callable[[], macv.ModelAverage], data: pd.DataFrame) -> list[str]:
    """Each cell has the optimal weights' time, and then the regularised ones'."""
    seconds, optimal = timed(average)
    more, regularized = timed(lambda: optimal.reweight("regularized"))
    cells = [f"{duration(seconds)} / {duration(seconds + more)}"]
    for step in (
        lambda own: own.predict(data),
        macv.ModelAverage.summary,
        macv.ModelAverage.get_margeff,
        _pictures,
        _save_and_load,
    ):
        step(optimal.reweight("cv"))  # imports, and the fits for the errors, which both share
        cells.append(" / ".join(duration(timed(partial(step, own))[0]) for own in (optimal, regularized)))
    return cells


def costs() -> pd.DataFrame:
    trial = macv.datasets.load("respiratory")
    linear = macv.simulate.gaussian_panel(200, decaying(16, 0.8), visits=1, seed=0)
    binary = macv.simulate.binary_panel(1000, decaying(12, 0.8), visits=1, seed=0)
    with threadpool_limits(1):
        calls = [partial(respiratory_average, trial, rule=rule) for rule in ("optimal", "regularized")]
        optimal, regularized = np.median([[timed(call)[0] for call in calls] for _ in range(101)], axis=0)
        rows = {
            "Respiratory, 64 candidates": [f"{duration(optimal)} / {regularized / optimal - 1:+.0%}", *[""] * 5],
            "Logit, 1,000 rows, 4,096": _steps(
                partial(macv.glm_average, formula(12), binary, family="binomial", n_jobs=1), binary
            ),
            "Least squares, 200 rows, 65,536": _steps(partial(macv.ols_average, formula(16), linear, n_jobs=1), linear),
        }
    headings = ["The call", "`predict`", "`summary`", "`get_margeff`", "Four pictures", "Save and load"]
    return pd.DataFrame(rows, headings).T.rename_axis("Optimal / regularised").reset_index()
