"""The two tables of the paper's main text."""

import functools
import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import macv_sm as macv
from benchmarks.timing import formula, respiratory_average, timed
from replication.common import RIVALS, replicate, under, with_error

BETAS = {
    100: [0.2, 0, 0, 0, -0.5, 0.1],
    150: [0.2, 0, 0, 0, -0.5, 0.3, -0.1],
    200: [0.2, 0, 0, 0, 0, -0.5, 0.3, -0.1],
}
FAMILIES = {
    "binomial": (macv.simulate.binary_panel, macv.losses.BinomialDeviance()),
    "poisson": (macv.simulate.count_panel, macv.losses.PoissonDeviance()),
}
METHODS = {"averaging": "seal", "equal": "equal", "cv": "cv", "qic_modified": "qic_imori", "qic": "qic_pan"}
SETTINGS = list(itertools.product(FAMILIES, BETAS, (0.3, 0.0)))


def published(table: int) -> pd.Series:
    figures = pd.read_csv(Path(__file__).with_name(f"paper_table{table}.csv"))
    return figures.set_index(list(figures.columns[:-1]))["value"]


def _design_one(rng: np.random.Generator, family: str, n: int, rho: float) -> tuple[list[float], np.ndarray, float]:
    """The methods' losses, the candidates' losses, and the share of subjects clipped."""
    generate, loss = FAMILIES[family]
    data = generate(n, BETAS[n], rho, seed=rng)
    # The last covariate is in no candidate, so all are wrong.
    result = macv.gee_average(formula(len(BETAS[n]) - 2), "subject", data, time="time", family=family, n_jobs=1)
    truth = data["mean"].to_numpy()
    averages = np.array([under(result, method).fittedvalues for method in METHODS])
    singles = result.predict_candidates().to_numpy().T
    return (
        list(10 * loss.value(truth, averages).mean(axis=1)),
        10 * loss.value(truth, singles).mean(axis=1),
        data.attrs["clipped"],
    )


@functools.cache
def design_one(replications: int) -> dict[tuple[str, int, float], tuple[pd.DataFrame, np.ndarray, float]]:
    found = {}
    for number, setting in enumerate(SETTINGS):
        methods, singles, clipped = zip(*replicate(_design_one, replications, [1, number], *setting))
        complete = np.array([own for own in singles if np.isfinite(own).all()])
        found[setting] = pd.DataFrame(list(methods), columns=list(METHODS)), complete, float(np.mean(clipped))
    return found


def setting_cells(family: str, n: int, rho: float) -> dict[str, object]:
    return {"Data": {"binomial": "binary", "poisson": "count"}[family], "n": n, "rho": f"{rho:g}"}


def table1_means(replications: int = 1000) -> pd.DataFrame:
    paper, rows = published(1), []
    for setting, (losses, _, _) in design_one(replications).items():
        theirs = {method: paper[(*setting, name, "mean")] for method, name in METHODS.items()}
        cells = {RIVALS[method]: f"{with_error(losses[method])} / {theirs[method]:.3f}" for method in METHODS}
        furthest = max((losses[method].mean() / theirs[method] - 1 for method in METHODS), key=abs)
        runner_up = losses.iloc[:, 1:].mean().idxmin()
        lead = with_error(losses[runner_up] - losses["averaging"], 4)
        rows.append(
            {
                **setting_cells(*setting),
                **cells,
                "Furthest from the paper": f"{furthest:+.1%}",
                "Lead of averaging": lead,
            }
        )
    return pd.DataFrame(rows)


def _quartiles(ours: pd.Series, theirs: list[float]) -> str:
    return " / ".join(", ".join(f"{value:.3f}" for value in own) for own in (ours.quantile([0.25, 0.5, 0.75]), theirs))


def table1_quartiles(replications: int = 1000) -> pd.DataFrame:
    paper = published(1)
    return pd.DataFrame(
        {
            **setting_cells(*setting),
            **{
                RIVALS[method]: _quartiles(losses[method], [paper[(*setting, name, f"q{q}")] for q in (25, 50, 75)])
                for method, name in METHODS.items()
            },
        }
        for setting, (losses, _, _) in design_one(replications).items()
    )


def table1_candidates(replications: int = 1000) -> pd.DataFrame:
    paper = published(1)
    return pd.DataFrame(
        {
            **setting_cells(*setting),
            "Candidates": singles.shape[1],
            "Similarity": f"{macv.simulate.similarity(singles):.3f} / {paper[(*setting, 'all', 'gamma_hat')]:.3f}",
            "Mean candidate loss": (
                f"{macv.simulate.mean_candidate_loss(singles):.3f} / "
                f"{paper[(*setting, 'all', 'mean_candidate_loss')]:.3f}"
            ),
            "Subjects clipped": f"{clipped:.1%}",
        }
        for setting, (_, singles, clipped) in design_one(replications).items()
    )


def table2(splits: int = 1000) -> pd.DataFrame:
    data, paper, rows = macv.datasets.load("respiratory"), published(2), []
    paper_seconds = {(0.7, "seal"): 1837, (0.7, "exact"): 5996, (0.3, "seal"): 2241, (0.3, "exact"): 15284}
    for share in (0.7, 0.3):
        losses, seconds = {}, {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", macv.exceptions.MacvWarning)
            for cv in ("seal", "exact"):
                run = functools.partial(
                    macv.evaluate, respiratory_average(data, cv=cv), test_size=share, splits=splits, seed=2
                )
                seconds[cv], found = timed(functools.partial(run, methods=[], n_jobs=1))
                losses[cv] = found.losses["averaging"]
            rivals = macv.evaluate(respiratory_average(data), test_size=share, splits=splits, seed=2).losses
        losses |= {name: rivals[method] for method, name in METHODS.items() if method != "averaging"}
        titles = {
            **{name: RIVALS[method] for method, name in METHODS.items()},
            "seal": "Averaging, SEAL",
            "exact": "Averaging, exact",
        }
        for name, own in losses.items():
            rows.append(
                {
                    "Test share": share,
                    "Method": titles[name],
                    "Splits": len(own),
                    "Mean": f"{with_error(own)} / {paper[share, name, 'mean']:.3f}",
                    **{
                        f"{q}%": f"{own.quantile(q / 100):.3f} / {paper[share, name, f'q{q}']:.3f}"
                        for q in (25, 50, 75)
                    },
                    "Seconds": f"{seconds[name]:.0f} / {paper_seconds[share, name]:,}" if name in seconds else "",
                }
            )
    return pd.DataFrame(rows)
