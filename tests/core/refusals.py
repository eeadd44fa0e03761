"""Calls that ask for far too much. Run as a program, it makes each under a cap on memory and time, and prints why it
was refused."""

import json
import resource
import signal
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import sparse

import macv_sm as macv

SECONDS, MEBIBYTES = 5, 400


def table(rows, columns=2, **levels):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    return data.assign(y=rng.normal(size=rows), **{name: rng.permutation(rows) % k for name, k in levels.items()})


def names(count, sign=" + "):
    return sign.join(f"x{k}" for k in range(count))


def ols(side, data, **keywords):
    return macv.ols_average(f"y ~ {side}", data, **{"max_memory": 0.25} | keywords)


def visits(subjects, count):
    return table(subjects * count).assign(id=lambda rows: rows.index // count, t=lambda rows: rows.index % count)


def network(size):
    links = (
        np.arange(size).repeat(4),
        (np.arange(size).repeat(4) + np.random.default_rng(0).integers(1, size, 4 * size)),
    )
    return sparse.csr_array((np.ones(4 * size), (links[0], links[1] % size)))


# Each has a pattern that its message must match.
CALLS = {
    "a factor of 50,000 levels": (r"Merge levels of C\(f\).*absorb=", lambda: ols("C(f)", table(200_000, f=50_000))),
    "a product of factors": (
        r"C\(f\):C\(h\), which makes 998,001",
        lambda: ols("C(f) * C(h)", table(9000, f=1000, h=1000)),
    ),
    "a spline wider than the data": ("100,000 basis functions", lambda: ols("bs(x0, df=100_000)", table(500))),
    "a long spline": ("spline of 1,000 columns.*Lower its df", lambda: ols("cr(x0, df=1000)", table(200_000))),
    "a tensor product": ("basis functions", lambda: ols("te(cr(x0, 90), cr(x1, 90), cr(x2, 90))", table(500, 3))),
    "many candidates by many rows": ("leave-out matrix.*'nested'", lambda: ols(names(15), table(100_000, 15))),
    "ten crossed variables": ("max_candidates", lambda: ols(names(10, "*"), table(500, 10))),
    "the same with max_terms": ("max_candidates", lambda: ols(names(10, "*"), table(500, 10), max_terms=8)),
    "thirty crossed variables": ("too many terms", lambda: ols(names(30, "*"), table(50, 30))),
    "a fifth power": ("too many terms.*lower power", lambda: ols(f"({names(26)})**5", table(50, 26))),
    "a term of thirty variables": ("crosses 30 variables", lambda: ols(names(30, ":"), table(50, 30))),
    "15,000 optional terms": ("at least 10\\^4515 candidates", lambda: ols(names(15_000), table(5))),
    "a sum of 3,000 columns": (r"sum\(axis=1\)", lambda: ols(f"I({names(3000)})", table(30, 3000))),
    "deep nesting": ("nest other operations", lambda: ols(f"I({names(400, ' - ')})", table(30, 400))),
    "a continuous response": ("30,000 levels", lambda: macv.ordinal_average("C(y) ~ x0", table(30_000))),
    "many categories": (
        "Merge levels of the response",
        lambda: macv.multinomial_average("f ~ x0 + x1", table(100_000, f=100), max_memory=0.25),
    ),
    "two large absorbed factors": (
        "10,000 absorbed effects.*coarser",
        lambda: ols("x0", table(100_000, f=20_000, h=10_000), absorb=["f", "h"]),
    ),
    "an unstructured correlation": (
        "cov_struct such as",
        lambda: macv.gee_average("y ~ x0", "id", visits(200, 300), time="t", cov_struct="unstructured", max_memory=1),
    ),
    "many pairs of visits": (
        "pairs of visits",
        lambda: macv.correlation_average("y ~ x0", "id", visits(2000, 100), max_memory=0.25),
    ),
    "dense weights": (
        "fewer neighbours",
        lambda: macv.sar_average("y ~ x0", table(3000), 1 - np.eye(3000), max_memory=0.25),
    ),
    "a tangled network": (
        "fewer neighbours",
        lambda: macv.sar_average("y ~ x0", table(50_000), network(50_000), max_memory=0.25),
    ),
    "wide statsmodels models": (
        "Use folds",
        lambda: macv.average([smf.ols(f"y ~ {names(60)}", table(20_000, 60))], max_memory=0.25),
    ),
    "many quantiles": (
        "max_memory=0.25",
        lambda: macv.quantile_process(f"y ~ {names(8)}", table(5000, 8), qs=np.arange(1, 99) / 100, max_memory=0.25),
    ),
    "draws": ("`draws` can be at most 1,000,000", lambda: ols("x0", table(50)).bootstrap(10**9)),
    "splits": ("`splits` can be at most", lambda: macv.evaluate(ols("x0", table(50)), splits=10**9)),
    "the rows of many splits": ("Use fewer splits", lambda: macv.evaluate(ols("x0", table(50_000)), splits=10**5)),
}


def _too_slow(*_):
    raise TimeoutError(f"no answer in {SECONDS} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    ols("bs(x0, df=4)", table(40)).summary()  # so that imports do not count
    limit = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize() + (MEBIBYTES << 20)
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    signal.signal(signal.SIGPROF, _too_slow)
    told = {}
    for name, (_, call) in CALLS.items():
        signal.setitimer(signal.ITIMER_PROF, SECONDS)
        try:
            told[name] = repr(call())
        except Exception as error:
            told[name] = f"{type(error).__name__}: {error}"
    signal.setitimer(signal.ITIMER_PROF, 0)
    print(json.dumps(told))
