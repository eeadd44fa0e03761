"""Settings of the whole process that our work changes for a while. Calls may overlap in threads, and leave none behind.

Saving a setting and restoring it, as ``warnings.catch_warnings`` does, is not enough. If the first of two calls also
ends first, the second restores what the first had set.
"""

import functools
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, redirect_stdout, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_IS_QUIET = ContextVar("is_quiet", default=False)


class _WhileQuiet(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _IS_QUIET.get()


class _QuietWarning(Warning, metaclass=_WhileQuiet):
    """Every warning belongs to this category in a thread that is ``quiet``, and none does in any other."""


_IGNORE = ("ignore", None, _QuietWarning, None, 0)


@contextmanager
def quiet() -> Iterator[None]:
    """Hold back other libraries' warnings in this thread; whoever uses this checks the outcome instead."""
    filters: Any = warnings.filters
    token = _IS_QUIET.set(True)
    filters.insert(0, _IGNORE)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _IS_QUIET.reset(token)
        with suppress(ValueError):  # the filters were reset meanwhile
            filters.remove(_IGNORE)


class _Shared:
    """A setting that is made by the first call to begin, and undone by the last to end."""

    def __init__(self, setting: Callable[[], AbstractContextManager]) -> None:
        self.setting, self.users, self.lock, self.undo = setting, 0, threading.RLock(), ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            if not self.users:
                self.undo.enter_context(self.setting())
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    self.undo.close()


@functools.cache
def _thread_pools() -> "ThreadpoolController":
    from threadpoolctl import ThreadpoolController

    # glibc hands freed memory back to the system until it has seen a large block freed. Without this,
    # a quarter of the time goes to faulting the same temporary arrays in again.
    np.empty(30 << 20, dtype=np.uint8)
    return ThreadpoolController()


_BLAS_IS_LIMITED = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our products are small, and workers use the other cores.

    threadpoolctl lets only the thread that set a limit undo it. So one call at a time does both, and calls that overlap
    with it change nothing.
    """
    with ExitStack() as undo:
        if _BLAS_IS_LIMITED.acquire(blocking=False):
            undo.callback(_BLAS_IS_LIMITED.release)
            undo.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        yield


class _MutedWhileQuiet:
    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)

    def write(self, text: str) -> int:
        return len(text) if _IS_QUIET.get() or self.stream is None else self.stream.write(text)


muted_while_quiet = _Shared(lambda: redirect_stdout(_MutedWhileQuiet(sys.stdout)))
"""A context in which a thread that is ``quiet`` prints nothing. Other threads print as usual."""
