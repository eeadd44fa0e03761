import os
import signal
import subprocess
import sys
import threading
import time

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import macv_sm as macv
from benchmarks.timing import decaying, formula
from macv_sm._core import parallel
from tests.helpers import close, panel, trial, unwarned
from tests.storage.cases import Line


def test_folds_keep_subjects_whole_and_follow_the_seed():
    data = panel(balanced=False)
    result = macv.ols_average("y ~ x", data, groups="id", cv=5)
    # The intercept-only prediction identifies the fold.
    fold = result.cv_predictions["1"].round(10).rank(method="dense")
    assert fold.groupby(data["id"]).nunique().max() == 1 and list(data.groupby(fold)["id"].nunique()) == [6] * 5
    for _, test in data.groupby(fold):
        close(result.cv_predictions.loc[test.index, "x"], smf.ols("y ~ x", data.drop(test.index)).fit().predict(test))
    assert macv.ols_average("y ~ x", data, groups="id", cv=5).criterion == result.criterion
    assert macv.ols_average("y ~ x", data, groups="id", cv=5, seed=1).criterion != result.criterion


def test_own_splits_are_positions_in_the_callers_table():
    data = panel("count").sample(frac=1, random_state=0)
    data.iloc[3, data.columns.get_loc("x")] = np.nan
    splits = ((np.flatnonzero(data["id"] != own), np.flatnonzero(data["id"] == own)) for own in range(30))
    given, exact = (
        macv.gee_average("y ~ x", "id", data, time="t", family="poisson", cv=cv) for cv in (splits, "exact")
    )
    close(given.cv_predictions, exact.cv_predictions, 1e-7)
    with pytest.raises(macv.exceptions.InputError, match="tests row 1 more than once"):
        macv.ols_average("y ~ x", data, cv=[([0], [1]), ([2], [1])])


def test_search_nearly_matches_all_subsets():
    data = macv.simulate.gaussian_panel(200, decaying(14, 0.8), visits=1, seed=11)
    whole, search = (macv.ols_average(formula(14), data, candidates=how) for how in ("all", "search"))
    assert whole.criterion * (1 - 1e-9) <= search.criterion < 1.001 * whole.criterion
    assert len(search.weights) < 0.1 * len(whole.weights) and "optimistic" in str(search.summary())
    close(search.cv_predictions, whole.cv_predictions[search.weights.index])


@pytest.mark.parametrize("how", ["search", "screen"])
def test_chosen_candidates_keep_margins_limits_and_codings(how):
    data = panel().assign(y=lambda frame: frame["y"] + 2 * frame["x"] * (frame["g"] == "a"))
    text, keywords = "y ~ 0 + g * x + z + C(t)", {"keep": "z", "max_terms": 3, "cv": "exact"}
    chosen, whole = (macv.gee_average(text, "id", data, candidates=own, **keywords) for own in (how, "all"))
    close(chosen.predict_candidates(), whole.predict_candidates()[chosen.weights.index], 1e-7)
    if how == "search":
        close(chosen.cv_predictions, whole.cv_predictions[chosen.weights.index], 1e-7)
    assert chosen.importance["g:x"] > 0.8


def test_screen_with_more_columns_than_rows():
    beta = np.zeros(301)
    beta[[7, 150, 299]] = 2
    data = macv.simulate.gaussian_panel(80, beta, visits=1, seed=0)
    result = macv.ols_average(formula(300), data, candidates="screen")
    assert (result.importance[["x7", "x150", "x299"]] > 0.9).all() and result.diagnostics.excluded.empty
    strongest = data.filter(regex="^x").corrwith(data["y"]).abs().nlargest(2).index
    assert set(result.weights.index[2].split(" + ")) == set(strongest)


def test_workers_give_the_serial_result():
    serial, shared = trial("respiratory", n_jobs=1), trial("respiratory", n_jobs=2)
    pd.testing.assert_frame_equal(serial.cv_predictions, shared.cv_predictions, check_exact=True)
    small = trial("epilepsy", candidates="nested")
    for call in (
        lambda jobs: macv.evaluate(small, splits=4, n_jobs=jobs).losses,
        lambda jobs: small.bootstrap(4, n_jobs=jobs).params,
    ):
        pd.testing.assert_frame_equal(call(1), call(2), check_exact=True)


def test_dask_cluster_survives_a_stopped_worker():
    distributed = pytest.importorskip("distributed")
    result = trial("respiratory")
    expected = macv.evaluate(result, splits=40, methods="cv", n_jobs=1).losses
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        unwarned(),
        distributed.LocalCluster(**settings) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        pd.testing.assert_frame_equal(trial("respiratory").cv_predictions, result.cv_predictions)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
        (address, victim), _ = client.run(os.getpid).items()
        before, finished, stopped = (
            client.run(lambda dask_worker: dask_worker.state.executed_count)[address],
            threading.Event(),
            [],
        )

        def stop_a_worker_part_way():
            while not finished.wait(0.01):
                if (
                    client.run(lambda dask_worker: dask_worker.state.executed_count, workers=[address])[address]
                    > before + 1
                ):
                    os.kill(victim, signal.SIGKILL)
                    stopped.append(victim)
                    return

        saboteur = threading.Thread(target=stop_a_worker_part_way)
        saboteur.start()
        try:
            found = macv.evaluate(result, splits=40, methods="cv").losses
        finally:
            finished.set()
            saboteur.join()
    assert stopped
    pd.testing.assert_frame_equal(found, expected)


INTERRUPTED = """
import multiprocessing, os, signal, sys, threading, time
import macv_sm as macv

data = macv.datasets.load("respiratory")
result = macv.gee_average("status ~ center + treat + age", "subject", data, family="binomial")
before, weights, workers = data.copy(), result.weights, []
result.bootstrap(4, n_jobs=2)

def exists(worker):
    try:
        os.kill(worker.pid, 0)
    except ProcessLookupError:
        return False
    return True

def interrupt():
    # Wait until the main thread is waiting for results.
    while sys._current_frames()[threading.main_thread().ident].f_code.co_name != "_retrieve":
        time.sleep(0.01)
    workers.extend(multiprocessing.active_children())
    os.kill(os.getpid(), signal.SIGINT)

threading.Thread(target=interrupt, daemon=True).start()
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    result.bootstrap(20_000, n_jobs=2)
except KeyboardInterrupt:
    # joblib reaps its workers itself, so ask the system and not the Process objects.
    deadline = time.monotonic() + 20
    while any(map(exists, workers)) and time.monotonic() < deadline:
        time.sleep(0.1)
    print(len(workers), sum(map(exists, workers)), data.equals(before), result.weights.equals(weights))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_interrupt_stops_the_workers_and_changes_nothing():
    done = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True, timeout=200)
    assert done.stdout.split() == ["2", "0", "True", "True"], done.stderr


@pytest.mark.parametrize(
    ("progress", "wait", "shown"), [(True, 0, True), (True, 600, False), (False, 0, False), (None, 0, False)]
)
def test_progress_bar_appears_only_on_long_work(monkeypatch, capsys, progress, wait, shown):
    monkeypatch.setattr(parallel, "_BAR_AFTER_SECONDS", wait)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with parallel.watched(progress):
        assert len(list(parallel.Runner().map(time.sleep, [(0.3,)] * 4, "Naps"))) == 4
    text = capsys.readouterr().err
    assert ("Naps" in text and "<00:0" in text) == shown


def test_import_and_first_average_load_nothing_heavy():
    code = (
        "import sys, macv_sm as macv; data = macv.datasets.load('respiratory');"
        "macv.gee_average('status ~ treat', 'subject', data, family='binomial');"
        "print([name for name in ('statsmodels', 'matplotlib', 'libpysal', 'sklearn') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "[]"


@pytest.mark.parametrize("kind", ["glm", "gee", "average", "own equation"])
def test_draws_do_not_follow_labels_or_row_order_where_units_look_alike(kind):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(160) // 4, "t": np.arange(160) % 4, "x": rng.integers(0, 2, 160)})
    data["y"] = 1 * (rng.random(160) < 0.3 + 0.4 * data["x"])
    make = {
        "glm": lambda rows: macv.glm_average("y ~ x", rows, family="binomial", groups="id", cv=5),
        "gee": lambda rows: macv.gee_average("y ~ x", "id", rows, time="t", family="binomial", cv=5),
        "average": lambda rows: macv.average([smf.logit("y ~ x", rows)], cv=5),
        "own equation": lambda rows: macv.average([Line(rows)], cv=5),
    }[kind]
    expected = make(data)
    for rows in (data.assign(id="s" + data["id"].astype(str)), data.assign(id=-data["id"])[::-1]):
        close(make(rows).criterion, expected.criterion, 1e-6)
        close(make(rows).bootstrap(3).params, expected.bootstrap(3).params, 1e-6)


@pytest.mark.parametrize(
    ("cv", "words"),
    [(5, "without the fold that holds subject"), ([(range(60), range(60, 120))], "in the split that tests")],
)
def test_a_reason_blames_the_fold_and_not_one_subject(cv, words):
    data = panel().assign(g=lambda frame: frame["id"].where(frame["id"] > 7, 0))
    assert words in macv.ols_average("y ~ x + C(g)", data, groups="id", cv=cv).diagnostics.excluded["x + C(g)"]
