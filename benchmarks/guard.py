"""Does the guard keep its promise? Guarded SEAL against exact refits on small, hostile samples."""

import warnings
from typing import Any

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


def hostile_sample(case: str, rng: np.random.Generator) -> pd.DataFrame:
    """15 to 120 subjects, often unbalanced, with covariates and errors from Student's t with as few as 2 degrees."""
    subjects, visits, tails = rng.choice([15, 30, 60, 120]), rng.choice([2, 4, 8]), rng.choice([2, 3, 30])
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


def worst_error(seal: Any, exact: Any, y: pd.Series) -> float:
    """In standard deviations of the response; infinite if SEAL kept a candidate that exact refits exclude."""
    kept = seal.candidates["status"] == "ok"
    # A wild extrapolation, such as a count of 1e29, can agree only to rounding.
    errors = ((seal.cv_predictions - exact.cv_predictions).abs() - 1e-10 * exact.cv_predictions.abs()).loc[:, kept]
    return float(
        errors.mask(errors.isna() & seal.cv_predictions.loc[:, kept].notna(), np.inf).max().max() / y.std(ddof=0)
    )


def one_sample(case: str, seed: Any) -> tuple[float, float] | None:
    """The worst error and the share refitted; None if no candidate can be fitted."""
    rng = np.random.default_rng(seed)
    data, text = hostile_sample(case, rng), "y ~ x1 + x2 + x3"
    q, matrix = rng.choice([0.1, 0.5, 0.75]), nearest(rng.random((len(data), 2)), 4)

    def average(cv: str) -> Any:
        if case == "Spatial ML":
            return macv.sar_average(text, data, matrix, cv=cv, n_jobs=1)
        if case == "Smoothed quantile":
            return macv.quantreg_average(text, data, q=q, groups="subject", bandwidth=0.4, cv=cv, n_jobs=1)
        structures = ["independence", "exchangeable", "ar1"]
        return macv.gee_average(text, "subject", data, family=CASES[case](), cov_struct=structures, cv=cv, n_jobs=1)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            seal, exact = average("seal"), average("exact")
        except (macv.exceptions.FitError, macv.exceptions.InputError):
            return None
    return worst_error(seal, exact, data["y"]), seal.diagnostics.refitted_share


def guard(samples: int = 100) -> pd.DataFrame:
    respiratory, epilepsy = macv.datasets.load("respiratory"), macv.datasets.load("epilepsy")
    text = "seizures ~ treat + np.log(base) + np.log(age) + period"
    real = {
        "Respiratory trial": (lambda cv: respiratory_average(respiratory, cv=cv), respiratory["status"]),
        "Epilepsy trial": (
            lambda cv: macv.gee_average(text, "subject", epilepsy, time="period", family="poisson", cv=cv),
            epilepsy["seizures"],
        ),
    }
    found = {
        name: [(worst_error(call("seal"), call("exact"), y), call("seal").diagnostics.refitted_share)]
        for name, (call, y) in real.items()
    }
    for number, case in enumerate(CASES):
        results = Parallel(-1)(delayed(one_sample)(case, [number, seed]) for seed in range(samples))
        found[case] = [result for result in results if result is not None]
    rows = []
    for name, results in found.items():
        errors, shares = np.array(results).T
        rows.append([name, len(errors), f"{errors.max():.2g}", int((errors > 1e-3).sum()), f"{shares.mean():.1%}"])
    return pd.DataFrame(rows, columns=["Data", "Samples", "Worst error (sd)", "Samples above 0.001", "Pairs refitted"])
