"""Times to events: prediction on real studies, and the coverage of intervals."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import patsy
from scipy import optimize

import macv_sm as macv
from macv_sm._engine.survival.pieces import knots_of
from replication.common import replicate
from replication.league_data import Regression

STUDIES = [
    Regression("survival", "veteran", "Surv(time, status) ~ trt + celltype + karno + diagtime + age + prior"),
    Regression("survival", "cancer", "Surv(time, status == 2) ~ age + sex + ph_ecog + ph_karno + pat_karno + wt_loss"),
    Regression(
        "survival", "gbsg", "Surv(rfstime, status) ~ age + meno + size + grade + np.log(nodes) + np.log1p(pgr) + hormon"
    ),
    Regression(
        "survival",
        "pbc",
        "Surv(time, status == 2) ~ age + sex + edema + np.log(bili) + albumin + np.log(protime) + stage",
    ),
    Regression(
        "survival",
        "rotterdam",
        "Surv(dtime, death) ~ age + size + grade + np.log1p(nodes) + np.log1p(pgr) + hormon + chemo",
    ),
    Regression("survival", "nwtco", "Surv(edrel, rel) ~ instit + histol + stage + study + age"),
    Regression("survival", "mgus2", "Surv(futime, death) ~ age + sex + hgb + np.log(creat) + mspike"),
    Regression(
        "survival", "flchain", "Surv(futime, death) ~ age + sex + np.log(kappa) + flc_grp + np.log(creatinine) + mgus"
    ),
    Regression("MASS", "Melanoma", "Surv(time, status == 1) ~ sex + age + year + np.log(thickness) + ulcer"),
    Regression("carData", "Rossi", "Surv(week, arrest) ~ fin + age + race + wexp + mar + paro + prio"),
]
RULES = {"Optimal": "optimal", "Regularised": "regularized", "AIC": "aic", "Full": "full"}
EVENTS = 30, 90


def _partial_likelihood(x: np.ndarray, time: np.ndarray, event: np.ndarray, slopes: np.ndarray) -> tuple:
    """Return Breslow's value, score, information and baseline increments. The rows are in order of time."""
    risk, first = np.exp(x @ slopes), np.searchsorted(time, time)
    sums = np.cumsum((risk[:, None] * np.column_stack([np.ones(len(x)), x]))[::-1], axis=0)[::-1][first]
    steps, means = event / sums[:, 0], sums[:, 1:] / sums[:, :1]
    expected = risk * np.cumsum(steps)[np.searchsorted(time, time, "right") - 1]
    information = (x.T * expected) @ x - (means.T * event) @ means
    return event @ (x @ slopes - np.log(sums[:, 0])), (event - expected) @ x, information, steps


def lasso_path(x: np.ndarray, time: np.ndarray, event: np.ndarray, penalties: Sequence[float]) -> list[np.ndarray]:
    """Tibshirani's (1997) lasso for a Cox model, by coordinate descent on its quadratic approximations."""
    slopes, path = np.zeros(x.shape[1]), []
    for penalty in penalties:
        for _ in range(50):
            (_, score, information, _), before = _partial_likelihood(x, time, event, slopes), slopes.copy()
            for k in 3 * np.flatnonzero(information.diagonal() > 1e-9).tolist():
                free = score[k] - information[k] @ (slopes - before) + information[k, k] * slopes[k]
                slopes[k] = np.sign(free) * max(abs(free) - len(x) * penalty, 0) / information[k, k]
            slopes = before + (slopes - before) / max(np.abs(x @ (slopes - before)).max() / 2, 1)
            if np.abs(slopes - before).max() < 1e-4:
                break
        path.append(slopes.copy())
    return path


def _lasso_hazards(x: np.ndarray, time: np.ndarray, event: np.ndarray, new: np.ndarray, at: np.ndarray) -> np.ndarray:
    """As in glmnet: standardised columns, and Verweij and van Houwelingen's criterion over ten folds."""
    x, new = ((rows - x.mean(axis=0)) / np.where(x.std(axis=0) > 0, x.std(axis=0), 1) for rows in (x, new))
    penalties = np.abs(_partial_likelihood(x, time, event, 0 * x[0])[1]).max() / len(x) * np.geomspace(1, 0.01, 20)
    criterion = np.zeros(len(penalties))
    for fold in range(10):
        rest = [values[np.arange(len(x)) % 10 != fold] for values in (x, time, event)]
        for k, slopes in enumerate(lasso_path(*rest, penalties)):
            criterion[k] += _partial_likelihood(x, time, event, slopes)[0] - _partial_likelihood(*rest, slopes)[0]
    slopes = lasso_path(x, time, event, penalties[: criterion.argmax() + 1])[-1]
    return np.outer(np.exp(new @ slopes), (at[:, None] >= time) @ _partial_likelihood(x, time, event, slopes)[3])


def _log_score(hazards: np.ndarray, knots: np.ndarray, time: np.ndarray, event: np.ndarray) -> float:
    """Minus twice the mean log likelihood of curves with these cumulative ``hazards`` at the knots after 0.

    A probability holds a hazard only between 1e-16 and 690, so every method's is kept to that range.
    """
    rates = np.maximum(np.diff(np.minimum(hazards, 690), prepend=0), 1e-16) / np.diff(knots)
    lived = np.diff(np.minimum(time[:, None], [*knots[:-1], np.inf]))
    own = rates[np.arange(len(time)), np.searchsorted(knots[1:-1], time)]
    return -2 * np.mean(event * np.log(own) - (rates * lived).sum(axis=1))


def _brier(survival: np.ndarray, at: float, time: np.ndarray, event: np.ndarray) -> float:
    """Graf's (1999) score, with Kaplan and Meier's weights for censoring. The rows are in order of time."""
    uncensored = np.cumprod(np.append(1, 1 - (1 - event) / np.arange(len(time), 0, -1)))
    chance = np.where(
        time > at, uncensored[np.searchsorted(time, at, "right")], uncensored[np.searchsorted(time, time)]
    )
    return np.mean(np.where(time > at, (1 - survival) ** 2, event * survival**2) / chance)


def _one_split(rng: np.random.Generator, formula: str, data: pd.DataFrame, size: int) -> pd.DataFrame:
    """A split is drawn again if the full model cannot be fitted to it, as when a rare level is missing."""
    x, is_training = np.asarray(patsy.dmatrix(formula.split("~")[1], data))[:, 1:], np.zeros(len(data), dtype=bool)
    while not is_training.any() or np.linalg.matrix_rank(x[is_training] - x[is_training].mean(axis=0)) < x.shape[1]:
        is_training = rng.permutation(len(data)) < size
    train, test = data[is_training], data[~is_training]
    (time, event), outcomes = (rows[["time_", "event_"]].to_numpy().T for rows in (train, test))
    knots = np.array(knots_of(time[event == 1], np.arange(event.sum()), time.max()))
    at, result = np.append(knots[1:], np.median(time[event == 1])), macv.survival_average(formula, train, n_jobs=1)
    times, places = np.unique(at, return_inverse=True)
    full = macv.survival_average(formula, train, keep=formula.split("~")[1], n_jobs=1)
    fits = {name: full if rule == "full" else result.reweight(rule) for name, rule in RULES.items()}
    hazards = {
        name: -np.log(np.maximum(fit.predict(test, times).to_numpy()[:, places], 1e-300)) for name, fit in fits.items()
    }
    hazards["Lasso"] = _lasso_hazards(x[is_training], time, event, x[~is_training], at)
    scores = {
        name: [_log_score(own[:, :-1], knots, *outcomes), _brier(np.exp(-own[:, -1]), at[-1], *outcomes)]
        for name, own in hazards.items()
    }
    return pd.DataFrame(scores, index=["log", "brier"]).T


def _complete(formula: str, table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows without gaps in order of time, events first, with the columns time_ and event_."""
    response, terms = formula.split("~")
    time, event = response.strip()[len("Surv(") : -1].split(", ")
    rows = table.loc[patsy.dmatrix(terms, table, return_type="dataframe").index]
    return rows.assign(time_=1.0 * rows[time], event_=1.0 * rows.eval(event)).sort_values(
        ["time_", "event_"], ascending=[True, False]
    )


def contest(formula: str, table: pd.DataFrame, size: int, splits: int) -> pd.DataFrame:
    """Return each method's mean test scores."""
    return sum(replicate(_one_split, splits, [51, size], formula, _complete(formula, table), size)) / splits


def league(splits: int = 40) -> pd.DataFrame:
    """A training set has the subjects that give so many ``EVENTS`` on average, but at most 75% of all."""
    found = {}
    for study in STUDIES:
        data = _complete(study.formula, study.table())
        for events in EVENTS:
            size = int(min(events / data["event_"].mean(), 0.75 * len(data)))
            found[f"{study.name}, {size}"] = contest(study.formula, data, size, splits)
    found["Mean"] = sum(found.values()) / len(found)
    rows = {}
    for name, scores in found.items():
        gains = (scores - scores.loc["Full"]).drop("Full") * [1, 100]
        cells = {
            score: [f"**{value:.3f}**" if value == own.min() < 0 else f"{value:.3f}" for value in own]
            for score, own in gains.items()
        }
        rows[name] = dict(zip(gains.index, map(", ".join, zip(*cells.values()))))
    return pd.DataFrame(rows).T.rename_axis("Study, subjects").reset_index()


_SLOPES = np.array([0.7, 0.2, -0.3, 0.1, 0.0])


def _one_covered(rng: np.random.Generator, subjects: int, censored: float, models: list[str]) -> list[float]:
    """The cumulative hazard is t^1.5 exp(x'b). Censoring is exponential. Survival is at the median event time."""
    x = (rng.standard_normal((subjects + 5000, 5)) + rng.standard_normal((subjects + 5000, 1))) / np.sqrt(2)
    time = rng.exponential(np.exp(-x @ _SLOPES)) ** (1 / 1.5)
    rate = optimize.brentq(lambda rate: 1 - np.exp(-rate * time[subjects:]).mean() - censored, 1e-3, 1e3)
    end = rng.exponential(1 / rate, len(time))
    at = np.median(time[subjects:][time[subjects:] <= end[subjects:]])
    data = pd.DataFrame(x, columns=list("abcde")).assign(time=np.minimum(time, end), event=time <= end)[:subjects]
    result = macv.survival_average("Surv(time, event) ~ a + b + c + d + e", data, model=models, n_jobs=1)
    new = pd.DataFrame([[0.0] * 5, [1.0] * 5], columns=list("abcde"))
    lower, upper = np.asarray(result.get_prediction(new, at).conf_int()).T
    truth = np.exp(-(at**1.5) * np.exp(new.to_numpy() @ _SLOPES))
    curves = ((lower <= truth) & (truth <= upper)).tolist()
    if len(models) > 1:
        return [np.nan, np.nan, *curves]
    lower, upper = result.conf_int().to_numpy().T
    return [*((lower <= _SLOPES) & (upper >= _SLOPES))[:2], *curves]


def coverage(replications: int = 500) -> pd.DataFrame:
    rows, both = [], ["cox", "weibull"]
    designs = [
        (100, 0.3, ["cox"]),
        (100, 0.8, ["cox"]),
        (300, 0.3, ["cox"]),
        (300, 0.8, ["cox"]),
        (150, 0.3, both),
        (150, 0.8, both),
    ]
    for number, (subjects, censored, models) in enumerate(designs):
        shares = np.mean(replicate(_one_covered, replications, [52, number], subjects, censored, models), axis=0)
        rows.append(
            [
                ", ".join(models),
                subjects,
                f"{censored:.0%}",
                *("" if np.isnan(share) else f"{100 * share:.1f}" for share in shares),
            ]
        )
    headings = ["Hazard ratio, strong", "Hazard ratio, weak", "Survival, typical", "Survival, high risk"]
    return pd.DataFrame(rows, columns=["Models", "Subjects", "Censored", *headings])
