"""Who is at risk at each event time, as cumulative sums. Nothing here has a size of rows by times."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from macv_sm._core.rows import Rows
from macv_sm._support import Array


class FollowUp(NamedTuple):
    """A row is at risk after its ``start`` and up to its ``stop``. With a start of 0 it is at risk at time 0 too."""

    start: Array
    stop: Array
    event: Array
    stratum: Array

    @classmethod
    def of(cls, rows: Rows) -> "FollowUp":
        assert rows.further is not None
        start, event, stratum = rows.further.T
        return cls(start, rows.y, event == 1, stratum.astype(np.intp))


def keys_of(stratum: Array, time: Array) -> Array:
    """NumPy orders complex numbers by the real part first, so these sort by stratum and then by time."""
    return stratum + 1j * time


def running_sums(values: Array, is_compensated: bool = True) -> Array:
    """Return the sums of the first 0, 1, ... values along the last axis.

    A difference of two such sums would lose its digits to any huge value before both, such as an outlier's risk in
    another stratum. So each addition's rounding error is found by Knuth's two-sum, and summed as an imaginary part.
    """
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1), complex if is_compensated else float)
    before, after = sums.real[..., :-1], sums.real[..., 1:]
    np.cumsum(values, axis=-1, out=after)
    if is_compensated:
        added = after - before
        np.cumsum((before - (after - added)) + (values - added), axis=-1, out=sums.imag[..., 1:])
    return sums


def difference(later: Array, earlier: Array) -> Array:
    """Return the sum of the values between two running sums."""
    found = later - earlier
    return found.real + found.imag if np.iscomplexobj(found) else found


def between(sums: Array, begin: Array, end: Array) -> Array:
    return difference(sums.take(end, axis=-1), sums.take(begin, axis=-1))


class RiskSets:
    """The distinct event times, as ``keys`` in order. A row is at risk at those from its ``first`` up to its ``end``.

    So a row with an event has it at the time before its ``end``. All sums are along the last axis.
    """

    def __init__(self, rows: Rows) -> None:
        self.follow_up = start, stop, self.event, stratum = FollowUp.of(rows)
        self.keys = np.unique(keys_of(stratum, stop)[self.event])
        self.first = np.searchsorted(self.keys, keys_of(stratum, np.where(start > 0, start, -1.0)), "right")
        self.end = np.searchsorted(self.keys, keys_of(stratum, stop), "right")
        self.event_rows = np.flatnonzero(self.event)[np.argsort(self.end[self.event], kind="stable")]
        self.event_times = self.end[self.event_rows] - 1
        self.has_ties = len(self.event_rows) > len(self.keys)
        # From the last time backwards, rows join the risk set at their end and leave it at their first time.
        at_risk, times = np.flatnonzero(self.end > self.first), np.arange(len(self.keys))
        self._joining = at_risk[np.argsort(-self.end[at_risk], kind="stable")]
        self._joined = np.searchsorted(-self.end[self._joining], -times)
        late = self._joining[self.first[self._joining] > 0]
        self._leaving = late[np.argsort(-self.first[late], kind="stable")]
        self._left = np.searchsorted(-self.first[self._leaving], -times)

    def at_risk(self, values: Array) -> Array:
        """Return the sums of the rows' values over each time's risk set."""
        joined = self.running_sums(values.take(self._joining, axis=-1))
        if not len(self._leaving):
            return joined.take(self._joined, axis=-1)
        left = joined if self._leave_in_order else self.running_sums(values.take(self._leaving, axis=-1))
        return difference(joined.take(self._joined, axis=-1), left.take(self._left, axis=-1))

    def running_sums(self, values: Array) -> Array:
        """In one stratum without late entry, no sum needs to be subtracted from a larger one."""
        return running_sums(values, is_compensated=bool(len(self._leaving)))

    @cached_property
    def _leave_in_order(self) -> bool:
        """It holds for strata without late entry."""
        return np.array_equal(self._leaving, self._joining[: len(self._leaving)])

    def of_events(self, values: Array) -> Array:
        """Return the sums of the rows' values over each time's events."""
        found = values.take(self.event_rows, axis=-1)
        return np.add.reduceat(found, self._ties, axis=-1) if self.has_ties else found

    @cached_property
    def _ties(self) -> Array:
        return np.flatnonzero(np.diff(self.event_times, prepend=-1))

    def while_at_risk(self, values: Array, end: Array | None = None) -> Array:
        """Return, for each row, the sum of the times' values while it is at risk, or up to another ``end``."""
        sums, end = self.running_sums(values), self.end if end is None else end
        return between(sums, self.first, end) if self.first.any() else sums.take(end, axis=-1)

    def at_own_event(self, values: Array) -> Array:
        """Return, for each row, the value of the time of its event, or 0."""
        return values.take(self.end - 1, axis=-1) * self.event
