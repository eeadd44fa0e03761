"""The status at a given time, with inverse probability of censoring weights (Graf and others, 1999).

Those whose status is known stand for those who were censored earlier. The chance of staying uncensored is Kaplan and
Meier's estimate, so censoring must be unrelated to the risk. An event comes before a censoring at the same time.
"""

import numpy as np

from macv_sm._support import Array
from macv_sm._validation.measures import Measure


class StatusAt:
    """``y`` says who has had the event by the ``time``. The ``weights`` are 0 for those censored before it."""

    def __init__(self, time: float, stop: Array, event: Array, weights: Array) -> None:
        times, self._places = np.unique(np.minimum(stop, time), return_inverse=True)
        self._given, self._is_lost = weights, ~event & (stop < time)
        lost = np.bincount(self._places, weights * self._is_lost, len(times))
        self._staying = self._sums_after(weights)
        self._hazard = np.divide(lost, lost + self._staying, out=np.zeros(len(times)), where=lost > 0)
        uncensored = np.append(1, np.cumprod(1 - self._hazard))[self._places]
        self.y = 1.0 * (event & (stop <= time))
        self.weights = np.divide(weights * ~self._is_lost, uncensored, out=np.zeros(len(stop)), where=uncensored > 0)

    @property
    def is_known(self) -> bool:
        """Whether everyone who was censored has someone to stand for them."""
        return bool((self._hazard < 1).all())

    def _sums_after(self, values: Array) -> Array:
        """For each distinct time, the sum over the rows that are followed for longer."""
        return np.append(np.cumsum(np.bincount(self._places, values)[:0:-1])[::-1], 0.0)

    def with_estimated_weights(self, measure: Measure) -> Measure:
        """Add each row's influence through the weights: the integral of its censoring martingale."""
        later = self._sums_after(measure.influence)
        slopes = np.divide(later, self._staying, out=np.zeros(len(later)), where=self._staying > 0)
        expected = np.append(0, np.cumsum(slopes * self._hazard))[self._places + self._is_lost]
        return measure._replace(
            influence=measure.influence + self._given * (self._is_lost * slopes[self._places] - expected)
        )
