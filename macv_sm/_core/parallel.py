"""Run tasks in order, through joblib when that pays, with a bar once the work is long."""

import functools
import sys
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar, TypeVarTuple

import numpy as np

from macv_sm._support import quiet

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController
    from tqdm import tqdm


T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

_BAR_AFTER_SECONDS = 2.0
_WORKERS_AFTER_SECONDS = 6.0


@dataclass(frozen=True)
class Runner:
    n_jobs: int | None = 1
    progress: bool | None = False

    def map(self, function: Callable[[*Arguments], T], tasks: Sequence[tuple[*Arguments]], label: str) -> Iterator[T]:
        started, bar = time.perf_counter(), None
        try:
            with closing(self._results(function, tasks)) as results:
                for done, result in enumerate(results, 1):
                    if bar is not None:
                        bar.update()
                    elif done < len(tasks) and time.perf_counter() - started > _BAR_AFTER_SECONDS:
                        bar = self._bar(label, done, len(tasks))
                    yield result
        finally:
            if bar is not None:
                bar.close()

    def _results(
        self, function: Callable[[*Arguments], T], tasks: Sequence[tuple[*Arguments]]
    ) -> Generator[T, None, None]:
        n_jobs, done = self.n_jobs, 0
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
            from joblib import Parallel, delayed

            # Closing this generator, as an interrupt does, cancels the workers' tasks.
            with closing(
                Parallel(n_jobs=n_jobs, return_as="generator")(
                    delayed(_single_threaded)(function, task) for task in tasks[done:]
                )
            ) as results:
                yield from results

    def _bar(self, label: str, done: int, total: int) -> "tqdm | None":
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        if not (watched if self.progress is None else self.progress):
            return None
        with quiet():  # tqdm warns when a notebook has no widgets, then prints text
            from tqdm.auto import tqdm
        return tqdm(desc=label, initial=done, total=total, leave=False)


def _joblib_is_configured() -> bool:
    """Whether ``joblib.parallel_config`` is in force, or this is already one of joblib's workers."""
    if "joblib" not in sys.modules:
        return False
    from joblib.parallel import LokyBackend, get_active_backend

    backend, n_jobs = get_active_backend()
    return n_jobs is not None or not isinstance(backend, LokyBackend) or bool(backend.nesting_level)


@functools.cache
def _thread_pools() -> "ThreadpoolController":
    from threadpoolctl import ThreadpoolController

    # glibc hands freed memory back to the system until it has seen a large block freed. Without this,
    # a quarter of the time goes to faulting the same temporary arrays in again.
    np.empty(30 << 20, dtype=np.uint8)
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager:
    """A context in which BLAS uses one thread: our products are small, and workers use the other cores."""
    return _thread_pools().limit(limits=1, user_api="blas")


def _single_threaded(function: Callable[[*Arguments], T], task: tuple[*Arguments]) -> T:
    with one_blas_thread(), np.errstate(all="ignore"):
        return function(*task)
