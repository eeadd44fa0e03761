"""Long work: its one progress bar, and its end at an interrupt.

Loops only count their steps, and a thread of its own draws them. So the bar's clock runs even during a step that cannot
be divided, such as a large factorisation.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from typing import TypeVar

from macv_sm._process import one_blas_thread, quiet

T = TypeVar("T")

_REDRAW_SECONDS = 0.25
# About a tenth of a second.
_MANY_OPERATIONS = 2e9


@dataclass(eq=False)
class _Loop:
    label: str
    total: int
    done: int = 0
    started: float = field(default_factory=time.perf_counter)


_LOOPS: ContextVar[list[_Loop] | None] = ContextVar("loops", default=None)


@dataclass
class Job:
    """Tasks that were given to workers. A thread cannot be killed, so it must see that its job ``is_over``."""

    is_over: bool = False

    def do(self, task: Callable[..., T], *arguments: object) -> T:
        context = copy_context()
        context.run(_JOB.set, self)
        return context.run(task, *arguments)


_JOB: ContextVar[Job | None] = ContextVar("job", default=None)


def _while_wanted(items: Iterable[T], job: Job) -> Iterator[T]:
    for item in items:
        if job.is_over:
            raise CancelledError
        yield item


def with_progress(items: Iterable[T], label: str, total: int | None = None) -> Iterator[T]:
    """Yield the ``items``, and count them for the bar. Give their ``total`` unless they are a sequence."""
    loops = _LOOPS.get()
    total = len(items) if isinstance(items, Sequence) else total
    if (job := _JOB.get()) is not None:
        items = _while_wanted(items, job)
    if loops is None or total is None or total < 2:
        yield from items
        return
    loops.append(loop := _Loop(label, total))
    try:
        for item in items:
            yield item
            loop.done += 1
    finally:
        loops.remove(loop)


def interruptible(work: Callable[[], T], operations: float) -> T:
    """Do ``work``, which is one call of compiled code with about so many ``operations``.

    Python sees Ctrl-C only between such calls. So a long one runs in a thread, which then ends unheeded.
    """
    if operations < _MANY_OPERATIONS:
        return work()
    worker = ThreadPoolExecutor(1)
    result = worker.submit(copy_context().run, one_blas_thread()(work))
    worker.shutdown(wait=False)
    while not wait([result], _REDRAW_SECONDS).done:  # on Windows an endless wait cannot be interrupted
        pass
    return result.result()


@contextmanager
def bar_after(seconds: float, progress: bool | None) -> Iterator[None]:
    """Show a bar if the work within lasts so long. Inside another such context, that one decides."""
    if _LOOPS.get() is not None:
        yield
        return
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    loops: list[_Loop] = []
    token, is_over, painter = _LOOPS.set(loops), threading.Event(), None
    try:
        if is_watched if progress is None else progress:
            (painter := threading.Thread(target=_draw, args=(loops, seconds, is_over), daemon=True)).start()
        yield
    finally:
        _LOOPS.reset(token)
        is_over.set()
        if painter is not None and painter.is_alive():
            painter.join()


def _draw(loops: list[_Loop], seconds: float, is_over: threading.Event) -> None:
    """The bar is that of the outermost loop, and the innermost that has lasted a second follows it as text."""
    if is_over.wait(seconds):
        return
    with quiet():  # tqdm warns when a notebook has no widgets, then prints text
        from tqdm.auto import tqdm

    while not is_over.is_set():
        outer = next(iter(loops), None)
        shape = (
            {"bar_format": "Working [{elapsed}]"} if outer is None else {"total": outer.total, "initial": outer.done}
        )
        with tqdm(desc=outer and outer.label, leave=False, smoothing=0, **shape) as bar:
            bar.start_t -= seconds if outer is None else 0
            while not is_over.wait(_REDRAW_SECONDS) and next(iter(now := loops.copy()), None) is outer:
                lasting = [loop for loop in now[1:] if time.perf_counter() - loop.started > 1]
                bar.n = 0 if outer is None else outer.done
                bar.set_postfix_str("".join(f"{loop.label} {loop.done}/{loop.total}" for loop in lasting[-1:]))
