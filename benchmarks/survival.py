"""Survival averages: against R's coxph, with more subjects, and the guard on hostile samples."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import macv_sm as macv
from benchmarks.guard import Found, compared, guard_table
from benchmarks.peers import in_r
from benchmarks.timing import duration, formula, in_turn

FORMULA = formula(6).replace("y ~", "Surv(stop, event) ~")
KINDS = ("subjects", "whole months", "strata", "late entry", "changing covariates", "clusters", "a monotone level")


def cohort(subjects: int) -> pd.DataFrame:
    """About 30% are censored."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((subjects, 6)), columns=[f"x{k}" for k in range(1, 7)])
    time, end = rng.exponential(np.exp(-data @ [0.6, -0.4, 0.2, 0.1, 0, 0])), rng.exponential(2.5, subjects)
    return data.assign(
        stop=np.minimum(time, end), event=1 * (time <= end), site=rng.integers(0, subjects // 10, subjects)
    )


def speed() -> pd.DataFrame:
    table = []
    warnings.simplefilter("ignore", macv.exceptions.DataWarning)  # some strata have one event
    for name, strata, change in (
        ("No ties", "", lambda data: data),
        ("Whole months", "", lambda data: data.assign(stop=np.ceil(12 * data["stop"]))),
        ("Strata of ten", " + strata(site)", lambda data: data),
    ):
        small, large = change(cohort(2000)), change(cohort(20_000))
        average = partial(macv.survival_average, FORMULA + strata, n_jobs=1)
        (ours, result), (grown, _) = in_turn(partial(average, small), partial(average, large), rounds=3)
        ratio = ""
        if found := in_r("survival", data=small, candidates=result.candidates[["formula"]] + strata):
            assert np.allclose(result.candidate_params.iloc[-1], found[1], atol=1e-6)
            ratio = f"{found[0] / ours:.1f}"
        table.append([name, duration(ours), ratio, f"{grown / ours:.1f}"])
    headings = [
        "64 Cox candidates, 2,000 subjects",
        "Time",
        "Speed-up over one coxph fit of each",
        "Ten times the subjects",
    ]
    return pd.DataFrame(table, columns=headings)


def hostile(rng: np.random.Generator, kind: str) -> tuple[str, pd.DataFrame, dict[str, Any]]:
    """A small sample with skewed covariates, a rare level, strong effects, and sometimes weights."""
    size = int(np.exp(rng.uniform(np.log(30), np.log(400))))
    data = pd.DataFrame({"a": rng.standard_t(4, size), "b": rng.lognormal(size=size), "c": rng.random(size) < 0.4})
    data["rare"] = rng.permutation(size) < max(3, size * rng.uniform(0.02, 0.15))
    risk = np.exp(data.astype(float) @ (rng.standard_normal(4) * [0.6, 0.2, 0.8, 0.6]))
    time = rng.exponential(1 / risk) ** rng.uniform(0.5, 1.5)
    end = rng.exponential(np.quantile(time, rng.uniform(0.4, 0.95)), size)
    data = data.assign(start=0.0, stop=np.minimum(time, end), event=time <= end, w=rng.lognormal(0, 0.5, size))
    data, keywords, strata = data.assign(id=np.arange(size)), {"weights": "w"} if rng.random() < 0.3 else {}, ""
    if kind == "whole months":
        data["stop"] = np.floor(data["stop"] / data["stop"].median() * rng.integers(2, 8))
    elif kind == "strata":
        data, strata = data.assign(site=rng.integers(0, rng.integers(2, 2 + size // 20), size)), " + strata(site)"
    elif kind == "late entry":
        data["start"] = data["stop"] * rng.random(size) * (rng.random(size) < 0.7)
    elif kind == "changing covariates":
        cut = data["stop"] * rng.uniform(0.1, 0.9, size)
        data = pd.concat([data.assign(stop=cut, event=False, a=rng.standard_normal(size)), data.assign(start=cut)])
        keywords["groups"] = "id"
    elif kind == "clusters":
        data["family"], keywords["cluster"] = rng.integers(0, size // rng.integers(2, 6), size), "family"
    elif kind == "a monotone level":
        data["event"] &= ~data["rare"]
    return f"Surv(start, stop, event) ~ a + b + c + rare{strata}", data, keywords


def one_sample(number: int, kind: str, model: str) -> Found | None:
    """A censored subject's likelihood is the probability of surviving. An event's is a density, and so is judged by its
    logarithm, over e times the size that it has in units of the median time."""
    text, data, keywords = hostile(np.random.default_rng([51, number, KINDS.index(kind)]), kind)
    model = ["weibull", "lognormal", "loglogistic"][number % 3] if model == "parametric" else model
    is_censored, unit = ~data.groupby("id")["event"].transform("any").to_numpy(), data["stop"].median()

    def error(guarded: Any, exact: Any) -> float:
        if not guarded.candidates["status"].equals(exact.candidates["status"]):
            return np.inf
        ours, theirs = guarded.cv_predictions.to_numpy(), exact.cv_predictions.to_numpy()
        with np.errstate(all="ignore"):
            of_events = np.abs(np.log(ours / theirs)) / (np.e * np.maximum(1, np.abs(np.log(theirs * unit))))
        return float(np.nanmax(np.where(is_censored[:, None], np.abs(ours - theirs), of_events)))

    return compared(lambda cv: macv.survival_average(text, data, model=model, cv=cv, n_jobs=1, **keywords), error)


def guard(samples: int = 60) -> pd.DataFrame:
    found = {
        f"{model.title()}: {kind}": Parallel(-1)(delayed(one_sample)(number, kind, model) for number in range(samples))
        for model in ("cox", "parametric")
        for kind in KINDS
    }
    return guard_table(found, "Worst error")
