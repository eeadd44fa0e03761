"""Calls leave the process as they found it, also in threads, and long work shows itself and can be stopped."""

import _thread
import sys
import threading
import time
import warnings

import joblib
import numpy as np
import pytest
import statsmodels.formula.api as smf
import threadpoolctl

import macv_sm as macv
from macv_sm._core import parallel, pipeline, progress
from macv_sm._process import muted_while_quiet, one_blas_thread, quiet
from tests.helpers import close, panel


class Overlap:
    """Runs two calls such that the first to begin is the first to end, which defeats saving and restoring."""

    def __init__(self):
        self.inside, self.first_is_over = [threading.Event(), threading.Event()], threading.Event()

    def meet(self, values=None):
        number = int(threading.current_thread().name)
        self.inside[number].set()
        assert (self.first_is_over if number else self.inside[1]).wait(30)
        return values

    def run(self, work):
        first, second = (threading.Thread(target=work, name=str(k)) for k in range(2))
        first.start()
        assert self.inside[0].wait(30)
        second.start()
        first.join()
        self.first_is_over.set()
        second.join()
        assert self.inside[1].is_set()


def state():
    pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    return list(warnings.filters), warnings.showwarning, sys.stdout, sys.stderr, pools, np.geterr()


@pytest.mark.parametrize("place", ["in a term", "in the pipeline"])
def test_overlapping_averages(place, monkeypatch):
    data, overlap, admit = panel("gaussian", 15), Overlap(), pipeline.admit
    macv.ols_average("y ~ x", data)
    if place == "in the pipeline":
        monkeypatch.setattr(pipeline, "admit", lambda *arguments: overlap.meet(admit(*arguments)))

    def work():
        meet = overlap.meet if place == "in a term" else np.abs  # noqa: F841
        macv.ols_average("y ~ meet(x)", data)

    with threadpoolctl.threadpool_limits(2):
        before = state()
        overlap.run(work)
        assert state() == before


def test_a_quiet_thread_silences_no_other(capsys):
    before, inside, may_end = state(), threading.Event(), threading.Event()

    def work():
        with quiet(), muted_while_quiet():
            warnings.warn("held back", stacklevel=1)
            print("held back")
            inside.set()
            may_end.wait(30)

    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        (thread := threading.Thread(target=work)).start()
        assert inside.wait(30)
        warnings.warn("shown", stacklevel=1)
        print("shown")
        may_end.set()
        thread.join()
    assert [str(warning.message) for warning in seen] == ["shown"] and capsys.readouterr().out == "shown\n"
    assert state() == before


@pytest.mark.parametrize("backend", ["threading", "multiprocessing", "sequential"])
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_every_backend_gives_the_same_and_leaves_nothing(backend):
    data = panel("binomial", 30)

    def draws():
        return macv.average([smf.logit("y ~ x", data), smf.logit("y ~ x + z", data)]).bootstrap(10).bse

    expected, before = draws(), state()
    with joblib.parallel_config(backend=backend, n_jobs=2):
        close(draws(), expected, 1e-12)
    assert state() == before


@pytest.mark.parametrize("step", ["refits", "summary"])
def test_a_bar_moves_within_one_block_and_after_the_fit(step, monkeypatch, capsys):
    data, refit = panel("binomial", 40), progress.with_progress
    monkeypatch.setattr(parallel, "_BAR_AFTER_SECONDS", 0.0)
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 0.005)

    def slowly(items, label):
        for item in refit(items, label):
            time.sleep(0.02)
            yield item

    if step == "refits":
        monkeypatch.setattr("macv_sm._core.deletion.refits.with_progress", slowly)
        macv.glm_average(
            "y ~ x", data, family="binomial", groups="id", keep="x", engine="statsmodels", cv="exact", progress=True
        )
    else:
        result = macv.gee_average("y ~ x", "id", data := panel("gaussian", 80), cluster=data["id"] // 2, progress=True)
        monkeypatch.setattr("macv_sm._core.deletion.covariance.with_progress", slowly)
        result.summary()
    assert len({part.partition("/40")[0][-2:] for part in capsys.readouterr().err.split("\r") if "/40" in part}) > 2


def test_an_interrupt_does_not_wait_for_a_long_call():
    is_released, has_ended = threading.Event(), threading.Event()

    def long_call():
        _thread.interrupt_main()
        is_released.wait(30)
        has_ended.set()

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("Only the main thread gets an interrupt.")
    with pytest.raises(KeyboardInterrupt):
        progress.interruptible(long_call, np.inf)
    assert not has_ended.is_set()
    is_released.set()
    assert progress.interruptible(lambda: 3, np.inf) == 3


def test_the_thread_that_limits_blas_restores_it():
    overlap = Overlap()

    def work():
        with one_blas_thread():
            overlap.meet()
        if threading.current_thread().name == "0":  # a pool's thread lives on after its task
            overlap.first_is_over.set()
            assert is_second_over.wait(30)
        is_second_over.set()

    is_second_over = threading.Event()
    with threadpoolctl.threadpool_limits(2):
        getattr(threadpoolctl.OpenBLASController, "clear_controlling_thread", lambda: None)()
        before = state()
        overlap.run(work)
        assert state() == before


def test_threads_stop_when_their_job_fails_or_is_interrupted():
    has_started, is_abandoned, has_ended, steps = threading.Event(), threading.Event(), threading.Event(), []

    def task(fails):
        if fails:
            assert has_started.wait(30)
            raise KeyboardInterrupt
        try:
            for step in progress.with_progress(range(5), "Steps"):
                steps.append(step)
                has_started.set()
                assert is_abandoned.wait(30)
        finally:
            has_ended.set()

    with joblib.parallel_config(backend="threading"), pytest.raises(KeyboardInterrupt):
        list(parallel.Runner(2).map(task, [(True,), (False,)], "Tasks"))
    is_abandoned.set()
    assert has_ended.wait(30) and steps == [0]
