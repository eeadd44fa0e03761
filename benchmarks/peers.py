"""Our whole average beside other software, with a check that the answers agree."""

import contextlib
import io
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
import statsmodels.formula.api as smf

import macv_sm as macv
from benchmarks.timing import WAGES, duration, formula, lattice, nearest, respiratory_average, timed

Row = dict[str, str]


def in_r(package: str, **tables: pd.DataFrame) -> tuple[float, np.ndarray] | None:
    """The seconds and answers of ``peers.R``, or None with a message where R or the package is absent."""
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            table.to_csv(Path(folder, f"{name}.csv"), index=False)
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), package, folder]
        done = subprocess.run(command, capture_output=True, text=True) if shutil.which("Rscript") else None
        if done is None or done.returncode == 3:
            print(f"Skipped: R's {package} is not installed (conda-forge: r-{package.lower()}).")
            return None
        if done.returncode:
            raise RuntimeError(done.stderr)
        values = np.loadtxt(Path(folder, "result.txt"))
    return values[0], values[1:]


def row(
    task: str, ours: float, peer: str, theirs: float, target: int | None, what: str, gap: float, allowed: float
) -> Row:
    if not gap <= allowed:
        raise AssertionError(f"{task} against {peer}: {what} differ by {gap:.3g}, above {allowed}.")
    return {
        "Our whole average": task,
        "Time": duration(ours),
        "Peer": peer,
        "Its time": duration(theirs),
        "Ratio": f"{theirs / ours:,.0f}",
        "Target": f"{target:,}" if target else "",
        "Largest difference": f"{what} {gap:.0e}",
    }


def _coefficient_gap(result: Any, fits: list[Any]) -> float:
    ours = result.candidate_params
    return max((fit.params - ours.loc[label, fit.params.index]).abs().max() for label, fit in zip(ours.index, fits))


def gee() -> Iterator[Row]:
    data, task = macv.datasets.load("respiratory"), "Respiratory GEE, 64 candidates"
    result = respiratory_average(data)
    table = result.candidates

    def fit(text: str, name: str) -> Any:
        structure = sm.cov_struct.Autoregressive(grid=True) if name == "ar1" else sm.cov_struct.Exchangeable()
        return smf.gee(text, "subject", data, time="month", family=sm.families.Binomial(), cov_struct=structure).fit()

    rounds = []
    for _ in range(7):  # in turn, so that a drift in the machine's speed hits both alike
        theirs, fits = timed(lambda: list(map(fit, table["formula"], table["cov_struct"])))
        rounds.append([timed(lambda: respiratory_average(data), 15)[0], theirs])
    ours, theirs = np.median(rounds, axis=0)
    yield row(
        task, ours, "statsmodels, each fitted once", theirs, 130, "coefficients", _coefficient_gap(result, fits), 1e-5
    )
    sampled = data["subject"] % 5 == 1
    rounds = []
    for _ in range(5):
        if not (found := in_r("geepack", data=data.assign(sampled=sampled.astype(int)), candidates=table)):
            return
        rounds.append([timed(lambda: respiratory_average(data), 45)[0], found[0] / sampled.mean()])
        # geepack estimates the correlation differently, so the agreement is close and not exact.
        gap = np.abs(found[1] - result.cv_predictions[sampled].to_numpy().T.ravel()).max()
    ours, theirs = np.median(rounds, axis=0)
    yield row(task, ours, "`geese.fit` leave-out (projected from 23 subjects)", theirs, 2000, "predictions", gap, 0.02)


def logit() -> Iterator[Row]:
    for rows in (500, 5000):
        data, rounds = macv.simulate.binary_panel(rows, [0.2, 0, -0.5, 0.3, 0, -0.1, 0.2, 0.1], 0, visits=1, seed=0), []
        average = partial(macv.glm_average, formula(7), data, family="binomial", n_jobs=1)
        for _ in range(3):
            if not (found := in_r("MuMIn", data=data, candidates=(result := average()).candidates)):
                return
            rounds.append([timed(lambda: str(average().summary()), 15)[0], found[0]])  # noqa: B023
        gap, task = (
            np.abs(result.reweight("smoothed_aic").params - found[1]).max(),
            f"Logit, {rows:,} rows, 128 candidates",
        )
        ours, theirs = np.median(rounds, axis=0)
        yield row(f"{task}, with its summary", ours, "`model.avg(dredge())`", theirs, 20, "AIC's average", gap, 1e-6)


def spatial() -> Iterator[Row]:
    import libpysal
    import spreg

    points = np.indices((20, 25)).reshape(2, -1).T + np.random.default_rng(0).uniform(-0.4, 0.4, (500, 2))
    matrices = {"rook": lattice(20, 25), "nearest": nearest(points, 5)}
    data = macv.simulate.spatial_lag(matrices["rook"], [1, 1, 0.5, 0.2, 0], 0.5, seed=0)
    task = "Spatial ML, 500 units, 16 subsets x 2 matrices"
    ours, result = timed(lambda: macv.sar_average(formula(4), data, matrices, n_jobs=1), 11)
    table = result.candidates
    weights = {name: libpysal.weights.WSP(matrix).to_W(silence_warnings=True) for name, matrix in matrices.items()}
    for own in weights.values():
        own.transform = "r"
    designs = [np.asarray(patsy.dmatrices(text, data)[1]) for text in table["formula"]]

    def fit_all() -> list[float]:
        with contextlib.redirect_stdout(io.StringIO()):
            y = data[["y"]].to_numpy()
            return [
                spreg.ML_Lag(y, x, weights[name], method="LU", spat_impacts=None).rho
                for x, name in zip(designs, table["w"])
            ]

    theirs, rhos = timed(fit_all)
    yield row(
        task, ours, "`spreg.ML_Lag`, each fitted once", theirs, 10, "rho", np.abs(table["rho"] - rhos).max(), 1e-5
    )
    dense = {name: pd.DataFrame(matrix.toarray()) for name, matrix in matrices.items()}
    if found := in_r("spatialreg", data=data, candidates=table, **dense):
        yield row(
            task,
            ours,
            "`lagsarlm`, each fitted once",
            found[0],
            None,
            "rho",
            np.abs(table["rho"] - found[1]).max(),
            1e-5,
        )


def quantile() -> Iterator[Row]:
    data, task = macv.datasets.load("wages"), "Wage median, 11 nested candidates"
    ours, result = timed(lambda: macv.quantreg_average(WAGES, data, candidates="nested", n_jobs=1), 7)
    table, y, sampled = result.candidates, data["lwage"].to_numpy(), np.arange(0, len(data), 10)
    designs = [np.asarray(patsy.dmatrices(text, data)[1]) for text in table["formula"]]
    predictions = result.cv_predictions.to_numpy().T

    def loop() -> list[list[float]]:
        return [
            [x[i] @ sm.QuantReg(np.delete(y, i), np.delete(x, i, 0)).fit().params for i in sampled] for x in designs
        ]

    # Wages are tied, so some fits are not unique; the median difference shows the agreement of the rest.
    theirs, answers = timed(loop)
    gap = np.median(np.abs(answers - predictions[:, sampled]))
    peer = "`QuantReg` leave-one-out (projected from 53 rows)"
    yield row(task, ours, peer, theirs * len(y) / len(sampled), 60, "(median, as there are ties)", gap, 1e-4)
    if found := in_r("quantreg", data=data, candidates=table):
        gap = np.median(np.abs(found[1] - predictions.ravel()))
        yield row(task, ours, "`rq.fit.br` leave-one-out", found[0], 10, "(median, as there are ties)", gap, 1e-10)


def least_squares() -> Iterator[Row]:
    data = macv.datasets.load("wages")
    ours, result = timed(lambda: macv.ols_average(WAGES, data, n_jobs=1), 11)
    theirs, fits = timed(lambda: [smf.ols(text, data).fit() for text in result.candidates["formula"]])
    peer, gap = "statsmodels, each fitted once", _coefficient_gap(result, fits)
    yield row("Wage least squares, 1,024 candidates", ours, peer, theirs, 20, "coefficients", gap, 1e-10)


def against_peers() -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pd.DataFrame([*gee(), *logit(), *spatial(), *quantile(), *least_squares()])
