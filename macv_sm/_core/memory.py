"""``max_memory``: each large array is counted before it is built, so that a refusal costs nothing.

Sizes are in numbers of 8 bytes. They are estimates from above of a stage's peak, whose factors are empirical:
``benchmarks/memory.py`` compares them with the peaks that it measures.
"""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from macv_sm.exceptions import LimitError

NUMBERS_IN_GIB = 1 << 27

_LIMIT: ContextVar[float | None] = ContextVar("max_memory", default=None)


@functools.cache
def _half_of_memory() -> float:
    import psutil

    return psutil.virtual_memory().total / 2**31


@contextmanager
def memory_limit(max_memory: float | None) -> Iterator[None]:
    """Put the user's limit, in GiB, in force. None stands for half of the machine's memory."""
    token = _LIMIT.set(max_memory)
    try:
        yield
    finally:
        _LIMIT.reset(token)


def spare_after(numbers: float, what: str, remedy: str) -> float:
    """Return how many more numbers there is room for, or refuse. ``what`` is the subject of a sentence."""
    allowed = _half_of_memory() if (limit := _LIMIT.get()) is None else limit
    if (needed := numbers / NUMBERS_IN_GIB) > allowed:
        raise LimitError(
            f"{what} would take about {needed:.3g} GiB, above max_memory={allowed:.3g}. {remedy}, or raise max_memory "
            "(in GiB)."
        )
    return (allowed - needed) * NUMBERS_IN_GIB
