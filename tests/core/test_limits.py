"""Work is bounded before it is done, and what lies within the limits is served."""

import json
import os
import re
import subprocess
import sys
import tracemalloc
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import macv_sm as macv
from benchmarks import memory
from macv_sm._core import leave_out
from macv_sm._core.fits import TOO_WIDE
from macv_sm.exceptions import CandidateWarning, FormulaError
from tests.helpers import close, panel, unwarned


@pytest.mark.skipif(sys.platform != "linux", reason="It needs limits on resources.")
def test_every_refusal_comes_under_a_cap_and_names_its_remedy():
    from tests.core.refusals import CALLS

    command, root = [sys.executable, "-m", "tests.core.refusals"], Path(__file__).parents[2]
    done = subprocess.run(command, capture_output=True, cwd=root, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    told = json.loads(done.stdout or "{}")
    assert told.keys() == CALLS.keys(), done.stderr
    patterns = {name: f"(Limit|Input)Error: .*{pattern}" for name, (pattern, _) in CALLS.items()}
    assert {name: text for name, text in told.items() if not re.match(patterns[name], text)} == {}


@pytest.mark.parametrize(
    "name",
    [
        "Least squares, 4,096 candidates",
        "Least squares, 500 levels",
        "Least squares, 10 folds",
        "Least squares, two large factors",
        "Logit, 200 levels",
        "nb2",
        "GEE",
        "Ordinal, 60 categories",
        "Median",
        "Variance",
        "Spatial, dense",
    ],
)
def test_a_call_stays_within_the_least_limit_that_it_accepts(name):
    with unwarned():
        memory.CASES[name](0.0)(n_jobs=1)  # so that imports do not count
        call = memory.CASES[name](0.1)
        tracemalloc.start()
        try:
            limit, peak = memory.under_least_limit(call) * 2**30, tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert limit / 10 < peak < limit


def test_no_more_workers_start_than_there_is_memory_for(monkeypatch):
    started, parallel_class = [], joblib.Parallel
    monkeypatch.setattr(joblib, "Parallel", lambda n_jobs, **rest: started.append(n_jobs) or parallel_class(1, **rest))
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 9))).add_prefix("x")
    for max_memory in (0.1, 0.6):
        macv.ols_average("x0 ~ " + " + ".join(data.columns[1:]), data, n_jobs=8, max_memory=max_memory)
    assert started == [3]


def test_a_candidate_wider_than_the_data_is_never_factorised(monkeypatch):
    data, widths, score = panel("gaussian", 20), [], leave_out._score_block

    def watched(scorer, candidates, *others):
        widths.extend(len(candidate.columns) for candidate in candidates)
        return score(scorer, candidates, *others)

    monkeypatch.setattr(leave_out, "_score_block", watched)
    with pytest.warns(CandidateWarning, match="more coefficients than the rows"):
        result = macv.ols_average("y ~ z + bs(x, df=300)", data)
    assert max(widths) == 2 and result.diagnostics.excluded.tolist() == [TOO_WIDE] * 2
    close(result.predict(data), macv.ols_average("y ~ z", data).fittedvalues)


def test_a_sum_of_many_columns_is_fitted_saved_and_predicted(tmp_path):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 900))).add_prefix("item")
    term, data = f"I({' + '.join(data.columns)})", data.copy().assign(y=data["item0"], total=data.sum(axis=1))
    result = macv.ols_average(f"y ~ {term}", data, keep=term)
    result.save(tmp_path / "sum.macv")
    close(macv.load(tmp_path / "sum.macv", trust=True).predict(data), smf.ols("y ~ total", data).fit().fittedvalues)


def test_the_deepest_nesting_is_evaluated():
    data, term = panel("gaussian", 20), "np.abs(" * 70 + "x" + " - 0)" * 70
    close(macv.ols_average(f"y ~ {term}", data).criterion, macv.ols_average("y ~ np.abs(x)", data).criterion)


def test_a_term_of_many_columns_that_reads_other_rows_is_still_found():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 30))).add_prefix("x")
    result = macv.ols_average(f"x0 ~ I({' + '.join(data.columns[2:])} + x1.rank())", data)
    with pytest.raises(FormulaError, match="depends on the other rows"):
        result.predict(data)
