"""The peak memory of varied calls, against the least ``max_memory`` that lets each run. It needs Linux."""

import json
import re
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import macv_sm as macv
from benchmarks.timing import formula, lattice, nearest, peak_mib

Case = Callable[[float], Callable[..., Any]]
"""Makes its data, at a share of their full size, and returns the call."""


def table(rows: float, terms: int = 8, visits: int = 4, levels: int = 2, categories: int = 4) -> pd.DataFrame:
    rng, rows = np.random.default_rng(0), int(rows)
    data = pd.DataFrame(rng.standard_normal((rows, terms)), columns=[f"x{k + 1}" for k in range(terms)])
    y, (subject, time) = 0.5 * data["x1"] + rng.standard_normal(rows), divmod(np.arange(rows), visits)
    data = data.assign(y=y, subject=subject, time=time, site=rng.integers(max(2, min(levels, rows // 30)), size=rows))
    count = rng.poisson(np.exp(1 + y / 2))
    return data.assign(binary=1 * (y > 0), count=count, size=np.exp(y), grade=pd.qcut(y, categories, labels=False))


def _call(function: Callable[..., Any], y: str, terms: int, rows: int, more: str = "", **keywords: Any) -> Case:
    shape = {name: keywords.pop(name) for name in ("visits", "levels", "categories") if name in keywords}

    def case(share: float) -> Callable[..., Any]:
        data = table(max(rows * share, 400, min(rows, 300 * shape.get("visits", 0))), terms, **shape)
        return partial(function, y + formula(terms)[1:] + more, data=data, **keywords)

    return case


def _spatial(side: int, kind: str = "lattice", **keywords: Any) -> Case:
    def case(share: float) -> Callable[..., Any]:
        w = lattice(*[max(10, int(side * share**0.5))] * 2)
        data = macv.simulate.spatial_lag(w, [1, 1, 0.5, 0.2, 0], 0.5, seed=0)
        rng = np.random.default_rng(0)
        if kind != "lattice":  # neighbours in ten dimensions are as tangled as a social network
            w = (
                rng.random(w.shape) * (1 - np.eye(len(data)))
                if kind == "dense"
                else nearest(rng.random((len(data), 10)), 5)
            )
        return partial(macv.sar_average, formula(4), data, w, **keywords)

    return case


def _models(model: Callable[..., Any], y: str, rows: int, terms: int) -> Case:
    def case(share: float) -> Callable[..., Any]:
        data = table(max(rows * share, 400), terms)
        return partial(macv.average, [model(y + formula(k)[1:], data) for k in (1, terms // 2, terms)])

    return case


_ols, _glm = partial(_call, macv.ols_average), partial(_call, macv.glm_average)
_gee = partial(_call, macv.gee_average, groups="subject", time="time")
_SITE, _GAMMA = " + C(site)", sm.families.Gamma(sm.families.links.Log())
CASES: dict[str, Case] = {
    "Least squares, 4,096 candidates": _ols("y", 12, 10_000),
    "Least squares, a million rows": _ols("y", 3, 1_000_000),
    "Least squares, groups": _ols("y", 8, 100_000, groups="subject"),
    "Least squares, 500 levels": _ols("y", 3, 20_000, _SITE, levels=500),
    "Least squares, 500 levels, groups": _ols("y", 3, 20_000, _SITE, levels=500, groups="subject"),
    "Least squares, a spline": _ols("y", 2, 100_000, " + bs(size, df=60)"),
    "Least squares, 10 folds": _ols("y", 6, 200_000, cv=10),
    "Least squares, a path of 1,000 terms": _ols("y", 1000, 1000, candidates="path"),
    "Least squares, regularised": _ols("y", 10, 20_000, rule="regularized"),
    "Least squares, absolute loss": _ols("y", 6, 50_000, loss="absolute"),
    "Least squares, absorbed": _ols("y", 6, 300_000, absorb=["subject", "time"], groups="subject"),
    "Least squares, two large factors": _ols("y", 2, 90_000, absorb=["subject", "site"], levels=3000),
    "Logit": _glm("binary", 6, 200_000, family="binomial"),
    "Logit, 200 levels": _glm("binary", 3, 20_000, _SITE, family="binomial", levels=200),
    "Logit, search": _glm("binary", 20, 10_000, family="binomial", candidates="search"),
    "Logit, no guard": _glm("binary", 2, 10_000, _SITE, family="binomial", levels=60, guard=False),
    "Gamma": _glm("size", 6, 100_000, family=_GAMMA),
    "nb2": _glm("count", 5, 200_000, family="nb2"),
    "nb2, 100 levels": _glm("count", 2, 10_000, _SITE, family="nb2", levels=100),
    "Poisson, absorbed": _glm("count", 4, 200_000, family="poisson", absorb=["subject", "time"], groups="subject"),
    "GEE": _gee("binary", 5, 200_000, family="binomial"),
    "GEE, 100 levels": _gee("binary", 2, 20_000, _SITE, family="binomial", levels=100),
    "GEE, clusters of 5,000": _gee("y", 3, 100_000, visits=5000, cov_struct=["exchangeable", "ar1", "stationary"]),
    "GEE, unstructured, 20 visits": _gee("y", 3, 40_000, visits=20, cov_struct="unstructured"),
    "Ordinal": _call(macv.ordinal_average, "grade", 5, 100_000),
    "Ordinal, 60 categories": _call(macv.ordinal_average, "grade", 3, 30_000, categories=60),
    "Multinomial": _call(macv.multinomial_average, "grade", 5, 100_000),
    "Multinomial, 60 categories": _call(macv.multinomial_average, "grade", 2, 10_000, categories=60),
    "Median": _call(macv.quantreg_average, "y", 6, 50_000, candidates="nested"),
    "Median, smoothed": _call(macv.quantreg_average, "y", 4, 100_000, cv="seal"),
    "Nine quantiles": _call(macv.quantile_process, "y", 6, 30_000, cv="seal", qs=np.arange(1, 10) / 10),
    "Correlation, 100 visits": _call(macv.correlation_average, "y", 2, 30_000, groups="subject", visits=100),
    "Variance": _call(macv.variance_average, "y", 5, 200_000, variance=formula(5)[2:]),
    "Spatial, sparse": _spatial(250, model=["lag", "error", "durbin"]),
    "Spatial, dense": _spatial(45, "dense"),
    "Spatial, a network": _spatial(70, "network"),
    "`average` of probits": _models(smf.probit, "binary", 100_000, 10),
}


def _resident_mib() -> float:
    return int(re.findall(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def under_least_limit(call: Callable[..., Any]) -> float:
    """Make the call under the least ``max_memory`` that it accepts, and return that."""
    limit = 1e-6
    while True:
        try:
            call(n_jobs=1, max_memory=limit)
        except macv.exceptions.LimitError as error:
            limit = 1.01 * float(re.findall(r"about (\S+) GiB", str(error))[0])
        else:
            return limit


def measure(name: str, share: float = 1.0) -> tuple[float, float]:
    """The least limit that the call accepts, and its peak above the imports and the data, in MiB."""
    warnings.simplefilter("ignore")
    CASES[name](0.0)(n_jobs=1)  # so that imports do not count
    call = CASES[name](share)
    Path("/proc/self/clear_refs").write_text("5")  # which resets the peak
    before = _resident_mib()
    return 1024 * under_least_limit(call), peak_mib() - before


def in_own_process(name: str, share: float = 1.0) -> tuple[float, float]:
    command = [sys.executable, "-m", "benchmarks.memory", name, str(share)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, cwd=Path(__file__).parents[1]).stdout)


def memory() -> pd.DataFrame:
    found = {name: in_own_process(name) for name in CASES}
    rows = [[name, f"{limit:,.0f}", f"{peak:,.0f}", f"{peak / limit:.2f}"] for name, (limit, peak) in found.items()]
    return pd.DataFrame(rows, columns=["Call", "Least max_memory (MiB)", "Peak (MiB)", "Ratio (target: below 1)"])


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], float(sys.argv[2]))))
