"""The knots through which every candidate is scored.

A Cox model has no density. So each candidate's cumulative hazard is taken at a few knots and joined by straight lines,
which makes the hazard constant in pieces. A row's log likelihood is then minus the hazard that it lived through, plus
the logarithm of the hazard at its event. That needs no model of the censoring.
"""

from typing import NamedTuple

import numpy as np

from macv_sm._core.rows import Rows
from macv_sm._engine.survival.risk_sets import FollowUp, between, difference, keys_of, running_sums
from macv_sm._support import Array

_FEWEST, _MOST = 2, 20


def knots_of(times: Array, units: Array, last: float) -> list[float]:
    """Return 0, some quantiles of the sorted event ``times``, and the ``last`` time of all.

    With E events there are up to E^(1/3) pieces. They are merged until each has events of two ``units``, so that its
    hazard stays above 0 without any one.
    """
    knots, count = [0.0], int(np.clip(round(len(times) ** (1 / 3)), _FEWEST, _MOST))
    if len(times) < 2 * _FEWEST:
        return [0.0, last]
    # In whole numbers, so that a quantile which is an event time is exactly that.
    below, share = np.divmod(np.arange(1, count) * (len(times) - 1), count)
    taken = 0
    for knot in times[below] + share / count * (times[below + 1] - times[below]):
        upto = int(np.searchsorted(times, knot, "right"))
        if knots[-1] < knot < last and all(len(part) and np.ptp(part) for part in (units[taken:upto], units[upto:])):
            knots.append(float(knot))
            taken = upto
    return [*knots, last]


class Exposure(NamedTuple):
    """The pieces in which the rows start and stop, and the shares of those pieces that have passed by then."""

    first: Array
    last: Array
    before_start: Array
    before_stop: Array
    event: Array
    last_width: Array

    def take(self, rows: Array) -> "Exposure":
        return Exposure(*(values[rows] for values in self))

    def log_likelihood(self, lived: Array, in_last: Array) -> Array:
        """The rows have ``lived`` through that much hazard, and the whole of their last piece has that ``in_last``."""
        return np.log(np.where(self.event, in_last / self.last_width, 1.0)) - lived

    def under_baseline(self, hazards: Array, problems: Array, log_risk: Array) -> Array:
        """Return each row's log likelihood, under the row of the (problems, pieces) ``hazards`` that it is given."""
        sums, risk = running_sums(hazards), np.exp(log_risk)
        in_first, in_last = hazards[problems, self.first], hazards[problems, self.last]
        whole = difference(sums[problems, self.last], sums[problems, self.first])
        lived = whole + self.before_stop * in_last - self.before_start * in_first
        return self.log_likelihood(risk * lived, risk * in_last)


class Pieces:
    """The pieces of all ``strata`` in one sequence, from their ``left`` knots to their ``right`` ones, which they hold.

    Those of stratum s start at ``starts[s]``. ``last_times`` has each stratum's, and NaN for one without rows.
    """

    def __init__(self, rows: Rows, strata: int) -> None:
        _, stop, event, stratum = FollowUp.of(rows)
        self.last_times = np.full(strata, np.nan)
        np.fmax.at(self.last_times, stratum, stop)
        order = np.flatnonzero(event)[np.lexsort([stop[event], stratum[event]])]
        of_each = np.split(order, np.searchsorted(stratum[order], np.arange(1, strata)))
        ends = np.where(self.last_times > 0, self.last_times, stop.max())
        knots = [knots_of(stop[events], rows.unit[events], end) for events, end in zip(of_each, ends)]
        self.units_with_events = np.array([len(set(rows.unit[events].tolist())) for events in of_each])
        self.left, self.right = (np.concatenate([one[part] for one in knots]) for part in (np.s_[:-1], np.s_[1:]))
        self.starts = np.cumsum([0, *(len(one) - 1 for one in knots)])
        self.keys = keys_of(np.repeat(np.arange(strata), np.diff(self.starts)), self.right)

    def exposure(self, rows: Rows) -> Exposure:
        """A row that outlasts its stratum's knots has the last piece's hazard from then on."""
        start, stop, event, stratum = FollowUp.of(rows)
        final, widths = self.starts[stratum + 1] - 1, self.right - self.left
        first = np.minimum(np.searchsorted(self.keys, keys_of(stratum, start), "right"), final)
        last = np.minimum(np.searchsorted(self.keys, keys_of(stratum, stop), "left"), final)
        shares = (start - self.left[first]) / widths[first], (stop - self.left[last]) / widths[last]
        return Exposure(first, last, *shares, event, widths[last])

    def edges(self, event_keys: Array) -> Array:
        """Return where each piece starts among the ordered event times, and where the last one ends."""
        return np.append(0, np.searchsorted(event_keys, self.keys, "right"))

    def sums(self, values: Array, event_keys: Array) -> Array:
        """Return the sums, over each piece, of values at the event times."""
        edges = self.edges(event_keys)
        return between(running_sums(values), edges[:-1], edges[1:])
