"""How time and memory grow. Each size runs in a process of its own, so that its peak memory is its own."""

import json
import subprocess
import sys
from typing import Any

import numpy as np
import pandas as pd

import macv_sm as macv
from benchmarks.timing import duration, formula, lattice, peak_mib, timed


def gee(subjects: int, visits: int = 4, terms: int = 6, copies: int = 0, n_jobs: int = 1) -> Any:
    """With ``copies``, that many candidates of six terms each; else all subsets."""
    data = macv.simulate.binary_panel(
        subjects, np.resize([0.2, 0, -0.5, 0.3, 0, -0.1], terms + 1), 0.3, visits=visits, seed=0
    )
    candidates: Any = "all"
    if copies:
        every = macv.candidate_set(formula(terms), max_terms=6).query("n_terms == 6")
        candidates = list(every.sample(copies // 2, random_state=0).index)
    return lambda: macv.gee_average(
        formula(terms), "subject", data, time="time", family="binomial", candidates=candidates, n_jobs=n_jobs
    )


def nested_gee(columns: int) -> Any:
    data = macv.simulate.binary_panel(2000, np.resize([0.1, 0, -0.1], columns), 0.3, seed=0)
    keep = [f"x{k}" for k in range(1, columns - 3)]
    return lambda: macv.gee_average(formula(columns - 1), "subject", data, family="binomial", keep=keep, n_jobs=1)


def spatial(rows: int, columns: int) -> Any:
    matrix = lattice(rows, columns)
    data = macv.simulate.spatial_lag(matrix, [1, 1, 0.5, 0.2, 0, 0, 0], 0.5, seed=0)
    return lambda: macv.sar_average(formula(6), data, matrix, n_jobs=1)


def quantile(rows: int) -> Any:
    data = macv.simulate.quantile_panel(rows, [1, 1, 0.5, 0.2, 0.1, 0.05, 0.02, 0, 0, 0], visits=1, seed=0)
    return lambda: macv.quantreg_average(formula(9), data, candidates="nested", n_jobs=1)


def _start(case: str, arguments: dict[str, int], repeats: int) -> Any:
    command = [sys.executable, "-m", "benchmarks.growth", json.dumps([case, arguments, repeats])]
    return subprocess.Popen(command, stdout=subprocess.PIPE)


def _measure(case: str, arguments: dict[str, int], repeats: int) -> tuple[float, float]:
    """Seconds and peak MiB."""
    seconds, peak = json.loads(_start(case, arguments, repeats).communicate()[0])
    return seconds, peak


def cores(rounds: int = 2) -> pd.DataFrame:
    """Two workers against one, beside the most that this machine allows: two unrelated runs side by side."""
    size, times = {"subjects": 100_000}, []
    for _ in range(rounds):
        one, two = (_measure("gee", {**size, "n_jobs": n_jobs}, 1)[0] for n_jobs in (1, 2))
        pair = [_start("gee", size, 1) for _ in range(2)]
        times.append([one, two, np.mean([json.loads(run.communicate()[0])[0] for run in pair]) / 2])
    one, *others = np.median(times, axis=0)
    names = ["`n_jobs=1`", "`n_jobs=2` (target 1.6)", "Two unrelated runs at once, per run: the machine's limit"]
    rows = [[name, duration(own), f"{one / own:.2f}"] for name, own in zip(names, [one, *others])]
    return pd.DataFrame(rows, columns=["Binary GEE, 100,000 subjects, 128 candidates", "Time", "Speed-up"])


def growth() -> pd.DataFrame:
    """Medians of three rounds.

    Time grows faster than the rows once they no longer fit the processor's cache. The kernel does not prefetch them,
    as that is faster on some processors and slower on others.
    """
    comparisons = [
        (
            "Binary GEE, 128 candidates: 10,000 to 100,000 subjects",
            "gee",
            {"subjects": 10_000},
            {"subjects": 100_000},
            "11.5; 976 MiB",
        ),
        (
            "Binary GEE, 1,000 subjects: 4 to 40 visits",
            "gee",
            {"subjects": 1000},
            {"subjects": 1000, "visits": 40},
            "12",
        ),
        (
            "Binary GEE, 1,000 subjects: 128 to 1,280 candidates",
            "gee",
            *({"subjects": 1000, "terms": 12, "copies": copies} for copies in (128, 1280)),
            "12",
        ),
        (
            "Binary GEE, 2,000 subjects, 16 candidates: 5 to 50 columns",
            "nested_gee",
            {"columns": 5},
            {"columns": 50},
            "15",
        ),
        (
            "Spatial ML, 64 candidates: 5,000 to 50,000 units",
            "spatial",
            {"rows": 50, "columns": 100},
            {"rows": 200, "columns": 250},
            "20; 2,048 MiB",
        ),
        (
            "Median, 10 nested candidates: 5,000 to 50,000 rows",
            "quantile",
            {"rows": 5000},
            {"rows": 50_000},
            "30; 1,024 MiB",
        ),
    ]
    rows = []
    for name, case, small, large, target in comparisons:
        rounds = [[*_measure(case, small, 3), *_measure(case, large, 1)] for _ in range(3)]  # in turn, against drift
        before, _, after, peak = np.median(rounds, axis=0)
        rows.append(
            [
                name,
                duration(before),
                duration(after),
                f"{after / before:.1f}",
                f"{peak:,.0f} MiB",
                f"at most {target}" if target else "",
            ]
        )
    return pd.DataFrame(rows, columns=["Growth", "From", "To", "Ratio", "Peak memory", "Target"])


if __name__ == "__main__":
    case, arguments, repeats = json.loads(sys.argv[1])
    # A small call first, so that neither imports nor starting the workers count.
    {"spatial": spatial(15, 15), "quantile": quantile(300)}.get(case, gee(300, n_jobs=arguments.get("n_jobs", 1)))()
    call = globals()[case](**arguments)
    seconds = timed(lambda: call().criterion, repeats)[0]
    print(json.dumps([seconds, peak_mib()]))
