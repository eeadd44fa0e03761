"""How near ``performance`` comes to an average's true performance, by folds and on new rows."""

import numpy as np
import pandas as pd
from scipy.special import expit

import macv_sm as macv
from benchmarks.pages import DOCS
from replication.common import replicate
from replication.readme import first_example

_NOISE, _POPULATION = 20, 20_000
_SHOWN = ["auc", "brier", "calibration_slope"]
_SLOPES = {"None": [0.0, 0.0, 0.0], "Weak": [0.5, 0.3, 0.0], "Strong": [1.0, 0.7, 0.5]}


def _patients(rng: np.random.Generator, rows: int, slopes: list[float], noise: int, size: int = 1) -> pd.DataFrame:
    """Clusters of that ``size`` share an effect, and half the variance of the first covariate."""
    g = np.arange(rows) // size
    data = pd.DataFrame(rng.standard_normal((rows, 3 + noise))).add_prefix("x")
    data["x0"] = (data["x0"] + rng.standard_normal(rows)[g]) / 2**0.5
    eta = data.iloc[:, :3] @ slopes + 0.7 * (size > 1) * rng.standard_normal(rows)[g]
    time, censoring = rng.exponential(np.exp(-0.7 * eta)), rng.exponential(1.5, rows)
    y = 1 * (rng.random(rows) < expit(eta - 0.5))
    return data.assign(g=g, y=y, time=np.minimum(time, censoring), event=time <= censoring)


def _one_by_folds(rng: np.random.Generator, signal: str, rows: int, candidates: str) -> list[float]:
    from sklearn.metrics import brier_score_loss, roc_auc_score

    data, test = (_patients(rng, count, _SLOPES[signal], _NOISE) for count in (rows, _POPULATION))
    formula = "y ~ " + " + ".join(data.columns[: 3 + _NOISE])
    res = macv.glm_average(formula, data, family="binomial", candidates=candidates, n_jobs=1)
    risks, found = res.predict(test), res.performance(n_jobs=1)
    auc, brier = roc_auc_score(test["y"], risks), brier_score_loss(test["y"], risks)
    naive = roc_auc_score(data["y"], res.cv_predictions.fillna(0) @ res.weights)
    is_covered = (found["lower"].iloc[:2] <= [auc, brier]) & ([auc, brier] <= found["upper"].iloc[:2])
    return [auc, found["estimate"]["auc"], naive, *is_covered.mask(found["lower"].iloc[:2].isna()).astype(float)]


def honesty(replications: int = 300) -> pd.DataFrame:
    rows = []
    cases = [*((signal, "nested") for signal in _SLOPES), ("None", "search"), ("Strong", "search")]
    for number, (signal, candidates) in enumerate(cases):
        times = replications // 3 if candidates == "search" else replications
        means = np.nanmean(replicate(_one_by_folds, times, [81, number], signal, 150, candidates), axis=0)
        rows.append([signal, candidates, *(f"{x:.3f}" for x in means[:3]), *(f"{100 * x:.1f}" for x in means[3:])])
    columns = [
        "Signal",
        "Candidates",
        "True AUC",
        "`performance`",
        "Leave-out predictions",
        "AUC covered",
        "Brier covered",
    ]
    return pd.DataFrame(rows, columns=columns)


def _one_on_new_rows(
    rng: np.random.Generator, res: macv.ModelAverage, rows: int, size: int, keywords: dict
) -> pd.DataFrame:
    return res.performance(_patients(rng, rows, _SLOPES["Strong"], 0, size), cluster="g", **keywords).loc[_SHOWN]


def coverage(replications: int = 1000) -> pd.DataFrame:
    rows, data = [], _patients(np.random.default_rng(82), 300, _SLOPES["Strong"], 0)
    risk = macv.glm_average("y ~ x0 + x1 + x2", data, family="binomial")
    survival = macv.survival_average("Surv(time, event) ~ x0 + x1 + x2", data)
    for name, res, keywords in (("Risk", risk, {}), ("Survival", survival, {"times": 1.0})):
        for count, size in ((200, 1), (600, 20)):
            truth = _one_on_new_rows(np.random.default_rng(83), res, 2_000_000, size, keywords)["estimate"]
            tables = replicate(_one_on_new_rows, replications, [84, len(rows)], res, count, size, keywords)
            shares = np.mean([(table["lower"] <= truth) & (truth <= table["upper"]) for table in tables], axis=0)
            design = f"{count} rows" if size == 1 else f"{count // size} clusters of {size}"
            rows.append([name, design, *(f"{100 * share:.1f}" for share in shares)])
    return pd.DataFrame(rows, columns=["Outcome", "New data", "AUC", "Brier score", "Calibration slope"])


def picture() -> str:
    first_example("validation.md")["figure"].savefig(DOCS / "calibration.png", dpi=80)
    return "![The observed against the predicted risk of a recurrence within three years](calibration.png)"
