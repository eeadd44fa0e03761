"""Ordinary calls that could be slow: one step away from the paper's example in size, width or structure.

``python -m benchmarks.workloads REVISION`` times them in alternation with that git revision, and publishes nothing.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import macv_sm as macv
from benchmarks.pages import markdown
from benchmarks.timing import decaying, duration, formula, respiratory_average, timed

_CHECKOUT = Path(__file__).resolve().parent.parent
_ROUNDS, _LEAST_SECONDS = 5, 0.4
# Exact refits of every unit would take hours in these. Their weighted candidates are refitted alone.
_LARGE = ("Binary GEE, 10,000", "Search")


def _binary(subjects: int, terms: int, visits: int = 4, levels: int = 0) -> pd.DataFrame:
    beta = np.resize([0.2, 0, -0.5, 0.3, 0, -0.1], terms + 1)
    data = macv.simulate.binary_panel(subjects, beta, 0.3, visits=visits, seed=0)
    if levels:
        data["site"] = np.random.default_rng(0).integers(levels, size=subjects).repeat(visits)
    return data


def _gee(text: str, data: pd.DataFrame, **keywords: Any) -> Callable[..., Any]:
    return partial(macv.gee_average, text, "subject", data, time="time", family="binomial", n_jobs=1, **keywords)


def _respiratory(**keywords: Any) -> Callable[..., Any]:
    return partial(respiratory_average, macv.datasets.load("respiratory"), **keywords)


def _wide_logit() -> Callable[..., Any]:
    data = _binary(8000, 3, visits=1, levels=60)
    return partial(macv.glm_average, formula(3) + " + C(site)", data, family="binomial", keep=["C(site)"], n_jobs=1)


WORKLOADS: dict[str, Callable[[], Callable[..., Any]]] = {
    "Respiratory, 64 GEEs": _respiratory,
    "Its bootstrap of 99 draws": lambda: partial(_respiratory()().bootstrap, 99, n_jobs=1, progress=False),
    "Its `evaluate`, 100 splits": lambda: partial(macv.evaluate, _respiratory()(), n_jobs=1, progress=False),
    "Respiratory, 32 unstructured GEEs": lambda: _respiratory(cov_struct="unstructured"),
    "Binary GEE, 10,000 subjects, 128 candidates": lambda: _gee(formula(6), _binary(10_000, 6)),
    "Logit, 8,000 rows, a kept 60-level factor, 8 candidates": _wide_logit,
    "Binary GEE, 2,000 subjects, a kept 60-level factor, 16 candidates": lambda: _gee(
        formula(3) + " + C(site)", _binary(2000, 3, levels=60), keep=["C(site)"]
    ),
    "Search over 30 terms, binary GEE, 500 subjects": lambda: _gee(
        formula(30), macv.simulate.binary_panel(500, decaying(30, 0.8), 0.3, seed=[0, 500]), candidates="search"
    ),
}


def alternated(name: str, setups: list[dict[str, str]]) -> list[float]:
    """The median seconds of a workload in processes with these environment variables, which take turns."""
    command = [sys.executable, "-P", "-c", f"from benchmarks.workloads import serve; serve({name!r})"]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    workers = [
        subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(_CHECKOUT)} | setup, **pipes) for setup in setups
    ]

    def ask(worker: Any) -> float:
        worker.stdin.write("\n")
        return float(worker.stdout.readline())

    # The first round warms up, unless a call is so long that it makes no difference.
    rounds = [[ask(worker) for worker in workers]]
    if sum(rounds[0]) < 60:
        rounds = [[ask(worker) for worker in workers] for _ in range(_ROUNDS if sum(rounds[0]) < 15 else 3)]
    for worker in workers:
        worker.communicate()
    return np.median(rounds, axis=0).tolist()


def serve(name: str) -> None:
    """Print the workload's seconds for each line of input."""
    warnings.simplefilter("ignore")
    call, seconds = None, np.inf
    for _ in sys.stdin:
        with threadpool_limits(1):
            call = call or WORKLOADS[name]()
            seconds = timed(call, 1 + int(_LEAST_SECONDS / seconds))[0]
        print(seconds, flush=True)


def _accuracy(name: str) -> list[str]:
    """The shares of the tiers, and how far the criterion is from exact."""
    if not isinstance(result := (call := WORKLOADS[name]())(), macv.ModelAverage):
        return [""] * 2
    tiers, chosen = result.diagnostics.tiers, {}
    if name.startswith(_LARGE):
        terms = result.candidates.loc[result.weights > 0, "formula"].str.partition("~")[2]
        chosen = {"candidates": list(terms.unique())}
    error = abs(result.criterion / call(cv="exact", **chosen).criterion - 1)
    if error > 1e-4:
        raise AssertionError(f"{name}: the criterion is {error:.3%} from exact.")
    return [", ".join(f"{share:.1%}" for share in tiers / tiers.sum()), f"{error:.5%}"]


def workloads() -> pd.DataFrame:
    rows = [
        [name, *map(duration, alternated(name, [{"MACV_KERNEL": "auto"}, {"MACV_KERNEL": "numpy"}])), *_accuracy(name)]
        for name in WORKLOADS
    ]
    names = ["Work", "Time", "Without the kernel", "Newton, SEAL, exact", "Criterion's error (limit 0.01%)"]
    return pd.DataFrame(rows, columns=names)


@contextlib.contextmanager
def package_at(revision: str) -> Iterator[str]:
    """A folder with the package as it was at a git revision."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", revision, "macv_sm"], cwd=_CHECKOUT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def against_revision(revision: str, *starts: str) -> pd.DataFrame:
    """Only the workloads whose names have one of the ``starts``, if any are given."""
    rows = []
    with package_at(revision) as folder:
        for name in (name for name in WORKLOADS if name.startswith(starts or "")):
            ours, theirs = alternated(name, [{}, {"PYTHONPATH": os.pathsep.join([folder, str(_CHECKOUT)])}])
            rows.append([name, duration(ours), duration(theirs), f"{theirs / ours:.2f}"])
    return pd.DataFrame(rows, columns=["Work", "Time", f"{revision}, without a kernel", "Ratio"])


if __name__ == "__main__":
    print(markdown(against_revision(*sys.argv[1:])))
