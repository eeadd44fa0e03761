"""Run tasks in order, through joblib when that pays, with a bar once the work is long."""

import sys
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass
from typing import TypeVar, TypeVarTuple

import numpy as np

from macv_sm._core.progress import Job, bar_after, with_progress
from macv_sm._process import one_blas_thread
from macv_sm._support import slices

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

_BAR_AFTER_SECONDS = 2.0
_WORKERS_AFTER_SECONDS = 6.0


def watched(progress: bool | None) -> AbstractContextManager:
    """A context for work that may be long. ``progress`` is the user's option."""
    return bar_after(_BAR_AFTER_SECONDS, progress)


@dataclass(frozen=True)
class Runner:
    """It starts no more than the ``most_workers`` for which there is memory."""

    n_jobs: int | None = 1
    most_workers: int = sys.maxsize

    def map(self, function: Callable[[*Arguments], T], tasks: Sequence[tuple[*Arguments]], label: str) -> Iterator[T]:
        with closing(self._results(function, tasks)) as results:
            yield from with_progress(results, label, len(tasks))

    def _results(
        self, function: Callable[[*Arguments], T], tasks: Sequence[tuple[*Arguments]]
    ) -> Generator[T, None, None]:
        n_jobs, done = 1 if min(len(tasks), self.most_workers) < 2 else self.n_jobs, 0
        if n_jobs == 1 or (n_jobs is None and not _joblib_is_configured()):
            started = time.perf_counter()
            for task in tasks:
                yield _single_threaded(function, task)
                done += 1
                spent, left = time.perf_counter() - started, len(tasks) - done
                if n_jobs is None and left > 1 and spent > 0.5 and spent / done * left > _WORKERS_AFTER_SECONDS:
                    n_jobs = -1
                    break
        if done < len(tasks):
            job = Job()
            try:
                with one_blas_thread():  # for workers that are threads
                    yield from self._by_workers(n_jobs, job, function, tasks[done:])
            finally:
                job.is_over = True

    def _by_workers(
        self, n_jobs: int | None, job: Job, function: Callable[[*Arguments], T], tasks: Sequence[tuple[*Arguments]]
    ) -> Generator[T, None, None]:
        from joblib import Parallel, delayed, effective_n_jobs
        from joblib.parallel import get_active_backend

        calls = [delayed(job.do)(_single_threaded, function, task) for task in tasks]
        n_jobs = self.most_workers if effective_n_jobs(n_jobs) > self.most_workers else n_jobs
        if get_active_backend()[0].supports_return_generator:
            # Closing this generator, as an interrupt does, cancels the workers' tasks.
            with closing(Parallel(n_jobs=n_jobs, return_as="generator")(calls)) as results:
                yield from results
            return
        with Parallel(n_jobs=n_jobs) as workers:  # they give their results all at once, so they get a few tasks each
            for part in slices(len(calls), 4 * effective_n_jobs(n_jobs)):
                yield from workers(calls[part])


def _joblib_is_configured() -> bool:
    """Whether ``joblib.parallel_config`` is in force, or this is already one of joblib's workers."""
    if "joblib" not in sys.modules:
        return False
    from joblib.parallel import LokyBackend, get_active_backend

    backend, n_jobs = get_active_backend()
    return n_jobs is not None or not isinstance(backend, LokyBackend) or bool(backend.nesting_level)


def _single_threaded(function: Callable[[*Arguments], T], task: tuple[*Arguments]) -> T:
    with one_blas_thread(), np.errstate(all="ignore"):
        return function(*task)
