"""What regularised weights cost where few terms matter, and how steady they are."""

import numpy as np
import pandas as pd

import macv_sm as macv
from benchmarks.timing import formula, respiratory_average
from replication.common import replicate, with_error
from replication.paper import BETAS, FAMILIES, SETTINGS, setting_cells


def _losses(rng: np.random.Generator, family: str, n: int, rho: float, beta: list[float]) -> list[float]:
    generate, loss = FAMILIES[family]
    data = generate(n, beta, rho, seed=rng)
    result = macv.gee_average(formula(len(beta) - 2), "subject", data, time="time", family=family, n_jobs=1)
    averages = np.array([own.fittedvalues for own in (result, result.reweight("regularized"))])
    return list(loss.value(data["mean"].to_numpy(), averages).mean(axis=1))


def _excess(losses: list[list[float]]) -> str:
    """The ratio of the mean losses less 1, in percent, with its standard error by the delta method."""
    paper, ours = np.transpose(losses)
    ratio = ours.mean() / paper.mean()
    return f"{100 * (ratio - 1):+.1f} ({100 * np.std(ours - ratio * paper) / paper.mean() / np.sqrt(len(paper)):.1f})"


def on_table1(replications: int = 1000) -> pd.DataFrame:
    """On the samples of the paper's Table 1."""
    rows = []
    for number, (family, n, rho) in enumerate(SETTINGS):
        losses = replicate(_losses, replications, [1, number], family, n, rho, BETAS[n])
        rows.append({**setting_cells(family, n, rho), "Excess": _excess(losses)})
    table = pd.DataFrame(rows).pivot(index=["Data", "rho"], columns="n", values="Excess")
    return table.rename(columns="{} subjects".format).reset_index()


def with_size(replications: int = 400, sizes: tuple[int, ...] = (25, 50, 100, 200, 400, 1600)) -> pd.DataFrame:
    """Its first design, at other numbers of subjects."""
    rows = []
    for number, family in enumerate(FAMILIES):
        found = [replicate(_losses, replications, [13, number, n], family, n, 0.3, BETAS[100]) for n in sizes]
        rows.append([setting_cells(family, 0, 0)["Data"], *map(_excess, found)])
    return pd.DataFrame(rows, columns=["Subjects", *(f"{n:,}" for n in sizes)])


def _without_a_tenth(rng: np.random.Generator, data: pd.DataFrame, whole: list[macv.ModelAverage]) -> list[float]:
    subjects = data["subject"].unique()
    part = respiratory_average(data[~data["subject"].isin(rng.choice(subjects, len(subjects) // 10, replace=False))])
    return [
        distance
        for before, after in zip(whole, (part, part.reweight("regularized")))
        for distance in (
            (after.weights - before.weights).abs().sum() / 2,
            (after.importance - before.importance).abs().max(),
        )
    ]


def steadiness(replications: int = 200) -> pd.DataFrame:
    data = macv.datasets.load("respiratory")
    whole = [respiratory_average(data, rule=rule) for rule in ("optimal", "regularized")]
    moves = np.transpose(replicate(_without_a_tenth, replications, [14], data, whole))
    rows = [
        [name, with_error(moves[k]), with_error(moves[k + 2]), f"{moves[k + 2].mean() / moves[k].mean():.2f}"]
        for k, name in enumerate(("The weights, in total variation", "The `importance` that moves most"))
    ]
    return pd.DataFrame(rows, columns=["Mean change of", "The paper's weights", "Regularised", "Ratio"])
