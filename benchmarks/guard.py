"""Does the guard keep its promise? Guarded leave-out against exact refits on hostile samples."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from statsmodels.genmod import families
from statsmodels.genmod.families import links

import macv_sm as macv
from benchmarks.timing import nearest, respiratory_average

CASES = {
    "Binomial, logit": lambda: families.Binomial(),
    "Binomial, probit": lambda: families.Binomial(links.Probit()),
    "Binomial, cloglog": lambda: families.Binomial(links.CLogLog()),
    "Poisson, log": lambda: families.Poisson(),
    "Poisson, square root": lambda: families.Poisson(links.Sqrt()),
    "Negative binomial, log": lambda: families.NegativeBinomial(alpha=0.7),
    "Gamma, log": lambda: families.Gamma(links.Log()),
    "Gamma, inverse": lambda: families.Gamma(),
    "Gaussian, identity": lambda: families.Gaussian(),
    "Gaussian, log": lambda: families.Gaussian(links.Log()),
    "Spatial ML": None,
    "Smoothed quantile": None,
}
# Each of these draws its family from the cases above.
DESIGNS = ("Wide", "Rare levels", "Rows as units", "Larger samples", "Unstructured", "Stationary")
SPATIAL_BEST = "Spatial lag and Durbin, best predictor"
NB2 = "Negative binomial, alpha estimated"
_DRAWN = ("Binomial, logit", "Binomial, probit", "Poisson, log", "Gamma, log", "Gaussian, identity")


class Found(NamedTuple):
    """The worst error of a prediction, the criterion's relative error, and the shares of the pairs in two tiers."""

    error: float
    criterion: float
    newton: float
    refitted: float


def hostile_sample(case: str, rng: np.random.Generator, sizes: Any = (15, 30, 60, 120)) -> pd.DataFrame:
    """One of these ``sizes`` in subjects, often unbalanced, with heavy-tailed covariates and errors."""
    subjects, visits, tails = rng.choice(sizes), rng.choice([2, 4, 8]), rng.choice([2, 3, 30])
    sizes = rng.integers(1, visits + 1, subjects) if rng.random() < 0.6 else np.full(subjects, visits)
    sizes[0] = 25 if rng.random() < 0.15 else sizes[0]
    subject = np.repeat(np.arange(subjects), sizes)
    rows = len(subject)
    x1, x2, x3 = (
        rng.standard_t(tails, rows),
        rng.standard_t(tails, subjects)[subject],
        (rng.random(subjects) < 0.25)[subject],
    )
    eta = 0.7 * rng.choice([0, 1, 1, 2]) * np.clip(0.4 * x1 + 0.3 * x2 + 0.5 * x3, -3, 3)
    eta += rng.choice([0, 0.5, 1.5]) * rng.standard_normal(subjects)[subject]
    if case.startswith("Binomial"):
        y = rng.random(rows) < 1 / (1 + np.exp(rng.choice([0, 1.5]) - eta))
    elif case.startswith(("Poisson", "Negative")):
        y = rng.poisson(np.exp(eta.clip(-4, 4) + rng.choice([-1, 1])) * rng.gamma(2, 0.5, rows))
    elif case.startswith("Gamma"):
        y = np.exp(eta / 2) * rng.gamma(2, 0.5, rows)
    elif case == "Gaussian, log":
        y = np.exp(0.4 * eta + 1) + rng.standard_t(tails, rows) / 2
    else:
        y = eta + rng.standard_t(tails, rows)
    return pd.DataFrame({"subject": subject, "y": y, "x1": x1, "x2": x2, "x3": x3}).astype(float)


def worst_error(seal: Any, exact: Any, spread: float) -> float:
    """In units of ``spread``; infinite if SEAL kept a candidate that exact refits exclude."""
    kept = seal.candidates["status"] == "ok"
    # A wild extrapolation, such as a count of 1e29, can agree only to rounding.
    errors = ((seal.cv_predictions - exact.cv_predictions).abs() - 1e-10 * exact.cv_predictions.abs()).loc[:, kept]
    return float(errors.mask(errors.isna() & seal.cv_predictions.loc[:, kept].notna(), np.inf).max().max() / spread)


def error_of_logs(seal: Any, exact: Any) -> float:
    """The worst error of a log likelihood, or its share of one below -1. It is infinite if they exclude differently."""
    if not seal.candidates["status"].equals(exact.candidates["status"]):
        return np.inf
    with np.errstate(divide="ignore", invalid="ignore"):
        ours, theirs = np.log(seal.cv_predictions.to_numpy()), np.log(exact.cv_predictions.to_numpy())
        return float(np.nanmax(np.abs(ours - theirs) / np.maximum(-theirs, 1)))


def compared(average: Callable[[str], Any], y: pd.Series | float | Callable[[Any, Any], float]) -> Found | None:
    """Errors are in standard deviations of ``y``, in that unit, or by that function. None if nothing can be fitted."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            seal, exact = average("seal"), average("exact")
        except (macv.exceptions.FitError, macv.exceptions.InputError):
            return None
    tiers, criterion = seal.diagnostics.tiers, abs(seal.criterion / exact.criterion - 1)
    error = y(seal, exact) if callable(y) else worst_error(seal, exact, y if isinstance(y, float) else y.std(ddof=0))
    return Found(error, criterion, tiers["newton"] / tiers.sum(), seal.diagnostics.refitted_share)


def _of_design(design: str, rng: np.random.Generator) -> Found | None:
    case, structures, keep = rng.choice(_DRAWN), ["independence", "exchangeable", "ar1"], ["x3"]
    sizes = {"Wide": (150, 300), "Larger samples": (300, 600, 1200)}.get(design, (30, 60, 120, 250))
    data = hostile_sample(case, rng, sizes)
    subject = data["subject"].to_numpy(int)
    if design == "Wide":
        keep += (extra := [f"z{k}" for k in range(rng.choice([10, 25, 40]))])
        data = data.join(pd.DataFrame(rng.standard_t(rng.choice([3, 30]), (len(data), len(extra))), columns=extra))
    elif design in ("Rare levels", "Rows as units"):
        shares = 1 / np.arange(1, rng.choice([4, 8, 16]) + 1) ** 1.5
        levels = rng.choice(len(shares), len(data), p=shares / shares.sum())
        data["level"], keep = levels[subject] if rng.random() < 0.5 else levels, [*keep, "C(level)"]
    elif design in ("Unstructured", "Stationary"):
        data["time"], structures = data.groupby("subject").cumcount(), [design.lower()]
        data = data[(data["time"] < 5) & (rng.random(len(data)) >= rng.choice([0, 0.15]))]
    text, common = " + ".join(["y ~ x1 + x2", *keep]), {"family": CASES[case](), "keep": keep, "n_jobs": 1}
    if design == "Rows as units":
        return compared(lambda cv: macv.glm_average(text, data, cv=cv, **common), data["y"])
    common |= {"cov_struct": structures, "time": "time" if "time" in data else None}
    return compared(lambda cv: macv.gee_average(text, "subject", data, cv=cv, **common), data["y"])


def one_sample(case: str, seed: Any) -> Found | None:
    rng = np.random.default_rng(seed)
    if case in DESIGNS:
        return _of_design(case, rng)
    data, text = hostile_sample(case, rng), "y ~ x1 + x2 + x3"
    q, matrix = rng.choice([0.1, 0.5, 0.75]), nearest(rng.random((len(data), 2)), 4)
    if case == SPATIAL_BEST:
        data["y"] = np.linalg.solve(np.eye(len(data)) - rng.choice([-0.5, 0.5, 0.9]) / 4 * matrix.toarray(), data["y"])

    def average(cv: str) -> Any:
        if case == "Spatial ML":
            return macv.sar_average(text, data, matrix, cv=cv, n_jobs=1)
        if case == SPATIAL_BEST:
            return macv.sar_average(text, data, matrix, model=["lag", "durbin"], predictor="best", cv=cv, n_jobs=1)
        if case == NB2:
            return macv.glm_average(text, data, family="nb2", groups="subject" if q == 0.5 else None, cv=cv, n_jobs=1)
        if case == "Smoothed quantile":
            return macv.quantreg_average(text, data, q=q, groups="subject", bandwidth=0.4, cv=cv, n_jobs=1)
        structures = ["independence", "exchangeable", "ar1"]
        return macv.gee_average(text, "subject", data, family=CASES[case](), cov_struct=structures, cv=cv, n_jobs=1)

    return compared(average, data["y"])


def guard(samples: int = 100) -> pd.DataFrame:
    respiratory, epilepsy = macv.datasets.load("respiratory"), macv.datasets.load("epilepsy")
    text = "seizures ~ treat + np.log(base) + np.log(age) + period"
    found = {
        "Respiratory trial": [compared(lambda cv: respiratory_average(respiratory, cv=cv), respiratory["status"])],
        "Epilepsy trial": [
            compared(
                lambda cv: macv.gee_average(text, "subject", epilepsy, time="period", family="poisson", cv=cv),
                epilepsy["seizures"],
            )
        ],
    }
    for number, case in enumerate([*CASES, *DESIGNS, SPATIAL_BEST, NB2]):
        found[case] = Parallel(-1)(delayed(one_sample)(case, [number, seed]) for seed in range(samples))
    return guard_table(found, "Worst error (sd)")


def guard_table(found: dict[str, list[Found | None]], heading: str) -> pd.DataFrame:
    rows = []
    for name, results in found.items():
        errors, criteria, newton, refitted = np.array([result for result in results if result]).T
        worst = [f"{errors.max():.2g}", int((errors > 1e-3).sum()), f"{criteria.max():.4%}"]
        rows.append([name, len(errors), *worst, f"{newton.mean():.1%}", f"{refitted.mean():.1%}"])
    names = ["Data", "Samples", heading, "Samples above 0.001", "Worst error of the criterion"]
    return pd.DataFrame(rows, columns=[*names, "Pairs by Newton", "Pairs refitted"])
