"""Absorbed effects: time against pyfixest, growth, and the guard's accuracy."""

import itertools
import json
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

import macv_sm as macv
from benchmarks.timing import duration, formula, in_turn, peak_mib, timed
from macv_sm.exceptions import FitError, InputError

TERMS, YEARS = 6, 10
MODELS = {"Least squares": "gaussian", "Poisson": "poisson"}


def firm_panel(firms: int, family: str, years: int = YEARS, seed: int = 0) -> pd.DataFrame:
    """The covariates are correlated with the firms' effects."""
    rng, rows = np.random.default_rng(seed), firms * years
    data = pd.DataFrame({"firm": np.repeat(np.arange(firms), years), "year": np.tile(np.arange(years), firms)})
    effect = 0.5 * rng.standard_normal(firms)[data["firm"]]
    x = rng.standard_normal((rows, TERMS)) + effect[:, None]
    data[[f"x{k}" for k in range(1, TERMS + 1)]] = x
    eta = x @ [0.3, -0.2, 0.1, 0.02, 0, 0] + effect + 0.5 * data["year"].to_numpy() / years
    draw: dict[str, Callable[[], np.ndarray]] = {
        "gaussian": lambda: eta + rng.standard_normal(rows),
        "poisson": lambda: rng.poisson(np.exp(0.5 + eta)),
        "binomial": lambda: 1 * (rng.logistic(size=rows) < eta),
        "gamma": lambda: np.exp(eta) * rng.gamma(2, 0.5, rows),
    }
    return data.assign(y=draw[family]())


def average(data: pd.DataFrame, family: str, groups: str | None) -> macv.ModelAverage:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", macv.exceptions.DataWarning)
        if family == "gaussian":
            return macv.ols_average(formula(TERMS), data, absorb=["firm", "year"], groups=groups, n_jobs=1)
        return macv.glm_average(formula(TERMS), data, family=family, absorb=["firm", "year"], groups=groups, n_jobs=1)


def _by_pyfixest(data: pd.DataFrame, family: str) -> None:
    """Every candidate once, with the cheapest errors and no copy of the data kept."""
    import pyfixest

    fit = pyfixest.feols if family == "gaussian" else pyfixest.fepois
    names = [f"x{k}" for k in range(1, TERMS + 1)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for size in range(1, TERMS + 1):
            for terms in itertools.combinations(names, size):
                fit(f"y ~ {' + '.join(terms)} | firm + year", data, vcov="iid", lean=True, store_data=False)


def against_pyfixest(firms: int = 20_000) -> pd.DataFrame:
    table = []
    for name, family in MODELS.items():
        data = firm_panel(firms, family)
        _by_pyfixest(data.head(500), family)  # its first call compiles
        theirs = timed(lambda: _by_pyfixest(data, family))[0]  # noqa: B023
        for unit, groups in {"firms": "firm", "rows": None}.items():
            ours = timed(lambda: average(data, family, groups), 3)[0]  # noqa: B023
            table.append([f"{name}, {unit} left out", duration(ours), duration(theirs), f"{theirs / ours:.1f}"])
    columns = ["200,000 rows, 20,000 firms, 10 years, 64 candidates", "Whole average", "pyfixest's fits"]
    return pd.DataFrame(table, columns=[*columns, "Ratio (target 4)"])


def trade(countries: int, years: int, dispersion: float = 0.0, seed: int = 0) -> pd.DataFrame:
    """Flows between countries of very unequal size. ``dispersion`` is the variance of a flow's own gamma factor."""
    rng, every = np.random.default_rng(seed), itertools.product(range(countries), range(countries), range(years))
    data = pd.DataFrame(every, columns=["exporter", "importer", "year"]).query("exporter != importer")
    i, j, t = data.to_numpy().T
    by_pair, by_year = rng.standard_normal((2, countries, countries)), rng.standard_normal((2, countries, years))
    starts, size = rng.integers(0, [[[4 * years]], [[15 * years]]], by_pair.shape), 1.5 * rng.standard_normal(countries)
    x1, x2, x3 = (
        1.0 * (t >= starts[0, i, j]),
        0.3 * (by_pair[1, i, j] + rng.standard_normal(len(t))),
        t >= starts[1, i, j],
    )
    mean = np.exp(
        3 + size[i] + size[j] + by_pair[0, i, j] + 0.2 * (by_year[0, i, t] + by_year[1, j, t] - x2) + 0.3 * x1
    )
    mean *= rng.gamma(1 / dispersion, dispersion, len(t)) if dispersion else 1.0
    return data.assign(pair=i * countries + j, x1=x1, x2=x2, x3=1.0 * x3, y=rng.poisson(mean))


GRAVITY = {"family": "poisson", "absorb": ["exporter:year", "importer:year", "pair"], "groups": "pair", "n_jobs": 1}


def gravity() -> pd.DataFrame:
    """pyfixest fits the seven candidates that have a term."""
    import pyfixest

    def plain_fits(data: pd.DataFrame) -> list[Any]:
        sides = (" + ".join(terms) for size in (1, 2, 3) for terms in itertools.combinations(["x1", "x2", "x3"], size))
        effects, options = "exporter^year + importer^year + pair", {"vcov": "iid", "lean": True, "store_data": False}
        return [pyfixest.fepois(f"y ~ {side} | {effects}", data, **options) for side in sides]

    def with_errors(data: pd.DataFrame) -> macv.ModelAverage:
        (result := macv.glm_average(formula(3), data, **GRAVITY)).bse  # noqa: B018
        return result

    table = []
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        for dispersion in (0.0, 0.02, 0.25):
            data = trade(69, 6, dispersion)
            (ours, result), (theirs, fits) = in_turn(partial(with_errors, data), partial(plain_fits, data), rounds=3)
            if (gap := (result.candidate_params.iloc[-1] - fits[-1].coef()).abs().max()) > 1e-5:
                raise AssertionError(f"pyfixest's coefficients differ by {gap}.")
            share = f"{result.diagnostics.refitted_share:.0%}"
            table.append([dispersion, share, duration(ours), duration(theirs), f"{ours / theirs:.2f}"])
    columns = ["69 countries, 6 years: overdispersion", "Refitted", "Average with errors", "pyfixest's fits"]
    return pd.DataFrame(table, columns=[*columns, "Ratio (target: at most 2)"])


def growth(sizes: tuple[int, ...] = (2_000, 20_000, 200_000)) -> pd.DataFrame:
    """Each size runs in a process of its own, so that its peak memory is its own."""
    table = []
    for name, family in MODELS.items():
        last = None
        for firms in sizes:
            command = [sys.executable, "-m", "benchmarks.absorbed", family, str(firms)]
            seconds, peak = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
            ratio, allowed = "" if last is None else f"{seconds / last:.1f}", 2 * 64 * firms * YEARS * 8 / 2**20 + 600
            table.append([name, f"{firms * YEARS:,}", duration(seconds), ratio, f"{peak:,.0f}", f"{allowed:,.0f}"])
            last = seconds
    columns = ["Firms left out", "Rows", "Time", "Growth (target 12)", "Peak MiB", "Twice the matrix and 600"]
    return pd.DataFrame(table, columns=columns)


def guard(samples: int = 4) -> pd.DataFrame:
    """The largest distance from exact refits, on unbalanced panels with a heavy-tailed covariate."""
    links = sm.families.links
    families = {
        "Poisson": ("poisson", "poisson"),
        "Negative binomial": ("poisson", sm.families.NegativeBinomial(alpha=0.5)),
        "Logit": ("binomial", "binomial"),
        "Probit": ("binomial", sm.families.Binomial(links.Probit())),
        "Gamma, log link": ("gamma", sm.families.Gamma(links.Log())),
    }
    designs = [(["firm", "year"], "firm"), (["firm", "year"], None), (["firm", "sector:year"], "firm")]
    designs += [
        (["firm", "market"], None),
        (["firm", "year"], "market"),
        (["year"], "firm"),
        (GRAVITY["absorb"], "firm"),
    ]
    table = []
    for name, (kind, family) in families.items():
        errors, refitted = [], []
        for seed, (absorb, groups) in itertools.product(range(samples), designs):
            rng, firms = np.random.default_rng(seed), (40, 120, 400, 120)[seed % 4]
            data = firm_panel(firms, kind, (10, 5, 6, 20)[seed % 4], seed).sample(frac=0.85, random_state=seed)
            data = data.assign(
                sector=data["firm"] % 4, market=rng.integers(0, firms, len(data)), x6=rng.standard_t(3, len(data))
            )
            if absorb is GRAVITY["absorb"]:  # the firms are pairs of countries
                data["exporter"], data["importer"] = np.divmod(data["firm"], int(np.sqrt(firms)))
                data["pair"] = data["firm"]
            keywords = {"family": family, "absorb": absorb, "groups": groups, "candidates": ["x1", "x1 + x2 + x6"]}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                try:
                    guarded, exact = (macv.glm_average(formula(6), data, cv=cv, **keywords) for cv in ("seal", "exact"))
                except (FitError, InputError):  # the effects separate without some unit, or are too short for it
                    continue
            spread = np.std(data["y"].loc[guarded.cv_predictions.index])
            errors.append(np.nanmax(np.abs(guarded.cv_predictions - exact.cv_predictions)) / spread)
            refitted.append(guarded.diagnostics.refitted_share)
        table.append([name, len(errors), f"{max(errors):.5f}", f"{np.median(refitted):.0%}"])
    return pd.DataFrame(
        table, columns=["Absorbed effects", "Samples", "Largest error (limit 0.001)", "Median refitted"]
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        panel = firm_panel(int(sys.argv[2]), sys.argv[1])
        average(panel.head(500), sys.argv[1], "firm")
        taken = timed(
            lambda: average(panel, sys.argv[1], "firm").criterion,
            3 if len(panel) < 10**6 or sys.argv[1] == "gaussian" else 1,
        )[0]
    print(json.dumps([taken, peak_mib()]))
