"""One event time's part of the partial likelihood, under Breslow's or Efron's treatment of ties.

Let S be the sum of the risks w exp(x'b) over the risk set, and E that over its d events, whose weights add up to W.
Efron (1977) takes the k-th event from a risk set of size S - f E, with f = k / d. So the time contributes

    -W [log S + mean log(1 - f p)],    p = E / S,

and its derivatives need the means of f^m / (1 - f p) and f^m / (1 - f p)^2 over k. Breslow's form has f = 0. Those
means take a constant time however many events are tied, which leaving out each of them in turn relies on.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from macv_sm._engine.survival.risk_sets import RiskSets
from macv_sm._support import Array

# Below this p, Gauss's rule is within 1e-10 in the means of (f p)^m u^k. Above it the closed forms lose few digits.
_SMALL_SHARE = 0.05


class EfronMeans(NamedTuple):
    """With u = 1 / (1 - f p): the means of -log u, of u and f u, and of u^2, f u^2 and f^2 u^2."""

    log: Array
    u: Array
    fu: Array
    uu: Array
    fuu: Array
    ffuu: Array


def efron_means(count: Array, share: Array) -> EfronMeans:
    """By Gauss's rule with three nodes for the discrete uniform distribution, which is exact for up to three events."""
    from scipy.special import digamma, gammaln, zeta

    d = np.maximum(count, 1)
    middle, square = (d - 1) / (2 * d), np.maximum(3 * d**2 - 7, 1) / 20
    outer, reach = (d**2 - 1) / (24 * square), np.sqrt(square) / d * (d > 1)
    found = np.zeros((6, *share.shape))
    for f, weight in ((middle - reach, outer), (middle, 1 - 2 * outer), (middle + reach, outer)):
        u = 1 / (1 - f * share)
        wu, fu = weight * u, f * u
        for total, term in zip(found, (-weight * np.log(u), wu, weight * fu, wu * u, wu * fu, weight * fu * fu)):
            total += term
    if (is_large := (share > _SMALL_SHARE) & (d > 3)).any():
        d, p = np.broadcast_to(d, share.shape)[is_large], np.minimum(share[is_large], 1.0)
        top, bottom = d / p + 1, d / p + 1 - d  # 1 - f p is p / d times each of bottom, ..., top - 1
        u, uu = (digamma(top) - digamma(bottom)) / p, (zeta(2, bottom) - zeta(2, top)) * d / p**2
        fu, fuu = (u - 1) / p, (uu - u) / p
        found[:, is_large] = np.log(p / d) + (gammaln(top) - gammaln(bottom)) / d, u, fu, uu, fuu, (fuu - fu) / p
    return EfronMeans(*found)


@dataclass(frozen=True)
class EventTimes:
    """For B problems with q columns: ``at_risk`` is (B, 1 + q, times), with S and then the sums of risks times columns.

    ``tied`` has the same over the events, or is None where no correction is needed. ``weight`` is W, and ``count`` d.
    """

    at_risk: Array
    tied: Array | None
    weight: Array
    count: Array

    @cached_property
    def total(self) -> Array:
        """S. A time whose events have been left out adds nothing, and may have an empty risk set."""
        return np.where(self.count > 0, self.at_risk[:, 0], 1.0)

    @cached_property
    def mean(self) -> Array:
        """The columns' means in the risk set, (B, q, times)."""
        return self.at_risk[:, 1:] / self.total[:, None]

    @cached_property
    def _shares(self) -> Array:
        assert self.tied is not None
        return self.tied / self.total[:, None]

    @cached_property
    def _efron(self) -> EfronMeans:
        return efron_means(self.count, self._shares[:, 0])

    def _mixed(self, of_all: Array, of_tied: Array) -> Array:
        return of_all[:, None] * self.mean - of_tied[:, None] * self._shares[:, 1:]

    @cached_property
    def breslow(self) -> Array:
        """Breslow's increment of the baseline hazard."""
        return self.weight / self.total

    def log_size(self) -> Array:
        return (self.weight * (np.log(self.total) + (0.0 if self.tied is None else self._efron.log))).sum(axis=1)

    @cached_property
    def hazard(self) -> Array:
        """The increment of the baseline hazard."""
        return self.breslow if self.tied is None else self.breslow * self._efron.u

    @property
    def growth(self) -> Array:
        """The rate at which the increment grows as S falls."""
        return self.breslow / self.total * (1.0 if self.tied is None else self._efron.uu)

    @cached_property
    def fall(self) -> Array:
        """Minus the increment's gradient in the parameters."""
        if self.tied is None:
            return self.breslow[:, None] * self.mean
        return self._mixed(self.breslow * self._efron.uu, self.breslow * self._efron.fuu)

    def spared_hazard(self) -> Array:
        """The part of the increment that one of its own events does not live through."""
        return self.breslow * self._efron.fu

    def lived(self, sets: RiskSets) -> Array:
        """The baseline hazard that each row lives through."""
        found = sets.while_at_risk(self.hazard)
        return found if self.tied is None else found - sets.at_own_event(self.spared_hazard())

    def spared_fall(self) -> Array:
        return self._mixed(self.breslow * self._efron.fuu, self.breslow * self._efron.ffuu)

    @cached_property
    def expected(self) -> Array:
        """The columns that each of the events is expected to have."""
        return self.mean if self.tied is None else self._mixed(self._efron.u, self._efron.fu)

    def squared_means(self) -> Array:
        """The sum of the outer products of the risk sets' means, once for each event: (B, q, q)."""
        if self.tied is None:
            return (self.mean * self.weight[:, None]) @ self.mean.swapaxes(1, 2)
        _, _, _, uu, fuu, ffuu = self._efron
        left, right = self._mixed(uu, fuu), -self._mixed(fuu, ffuu)
        weight = self.weight[:, None]
        return (left * weight) @ self.mean.swapaxes(1, 2) + (right * weight) @ self._shares[:, 1:].swapaxes(1, 2)

    def without(self, times: Array, removed: "EventTimes") -> "EventTimes":
        """Return those ``times``, each without the sums that are ``removed`` from it."""
        count = self.count.take(times, axis=-1) - removed.count
        weight = (self.weight.take(times, axis=-1) - removed.weight) * (count > 0)
        tied = None if self.tied is None else (self.tied.take(times, axis=-1) - removed.tied) * (count > 0)[:, None]
        return EventTimes(self.at_risk.take(times, axis=-1) - removed.at_risk, tied, weight, count)
