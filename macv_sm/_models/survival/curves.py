"""Survival curves and restricted means, and how a Cox model's baseline moves without each unit.

The baseline hazard follows from the slopes and the training rows, so no fit stores it. For standard errors it gets
parameters of its own: its relative changes at some times, the nodes, in each stratum. They are 0 at the estimate. Their
jackknife beside that of the slopes gives every curve its error by the delta method.
"""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from macv_sm._core.rows import Rows
from macv_sm._engine.survival.risk_sets import between, keys_of, running_sums
from macv_sm._engine.survival.sample import SurvivalSample
from macv_sm._engine.survival.ties import EventTimes
from macv_sm._support import Array, slices

Quantity: TypeAlias = Literal["survival", "risk", "restricted_mean", "events"]

# The step in the log risk at which a cubic spline of the restricted mean is within 1e-8.
_SPLINE_STEP = 0.04


class Target(NamedTuple):
    """What is predicted, at which ``times``. 'events' is the number that each row expects in its own follow-up."""

    quantity: Quantity
    times: tuple[float, ...]
    nodes: tuple[float, ...] = ()


class Baseline:
    """A Cox model's baseline hazard at the given ``slopes``, for rows whose log risk is x'b less the ``shift``."""

    def __init__(self, sample: SurvivalSample, is_efron: bool, slopes: Array) -> None:
        self.sample, self.sets, rows = sample, sample.risk_sets, sample.rows
        self.eta = (rows.x @ slopes)[None]
        self.times, shift = sample.cox(is_efron).baseline(self.eta, rows.weights_or_ones[None])
        self.hazard, self.shift = self.times.hazard[0], float(shift[0, 0])
        self._sums = running_sums(self.hazard)
        self._firsts = np.searchsorted(self.sets.keys, keys_of(np.arange(sample.strata + 1), -np.ones(1)))

    def _ends(self, times: Array) -> Array:
        """Return the number of event times up to each of these, with those of earlier strata: (strata, times)."""
        return np.searchsorted(self.sets.keys, keys_of(np.arange(self.sample.strata)[:, None], times), "right")

    def cumulative(self, times: Array) -> Array:
        """Return it for (strata, times). Past a stratum's last observed time it is NaN."""
        found = between(self._sums, self._firsts[:-1, None], self._ends(times))
        return np.where(times <= self.sample.pieces.last_times[:, None], found, np.nan)

    def restricted_means(self, log_risk: Array, stratum: Array, target: Target, changes: Array) -> Array:
        """Return the areas under the rows' curves, (times, rows). ``changes`` are the baseline's, (strata, nodes)."""
        from scipy.interpolate import CubicSpline

        times, found = np.array(target.times), np.full((len(target.times), len(log_risk)), np.nan)
        at_nodes, is_known = np.nan_to_num(self.cumulative(np.array(target.nodes)), nan=np.inf), np.isfinite(log_risk)
        for number in np.unique(stratum[is_known]).tolist():
            rows, (first, end) = is_known & (stratum == number), self._firsts[number : number + 2]
            steps, baseline = self.sets.keys[first:end].imag, running_sums(self.hazard[first:end], False)
            if (is_seen := np.isfinite(at_nodes[number])).any():
                known = np.append(0, at_nodes[number, is_seen])
                baseline = baseline + np.interp(baseline, known, known * np.append(0, changes[number, is_seen]))
            widths = np.diff(np.minimum(np.concatenate([[0], steps, [np.inf]]), times[:, None]), axis=1)
            # The area is a smooth function of the log risk, so many rows take it from a few.
            points, count = log_risk[rows], 4 + int(np.ptp(log_risk[rows]) / _SPLINE_STEP)
            if is_splined := len(points) > count:
                points = np.linspace(points.min() - _SPLINE_STEP, points.max() + _SPLINE_STEP, count)
            areas = np.hstack(
                [widths @ np.exp(-np.outer(baseline, np.exp(points[part]))) for part in slices(len(points), 64)]
            )
            areas = CubicSpline(points, areas, axis=1)(log_risk[rows]) if is_splined else areas
            found[:, rows] = np.where(times[:, None] <= self.sample.pieces.last_times[number], areas, np.nan)
        return found

    def steps(self, nodes: Array, rows: Rows) -> Array:
        """Return the relative changes at the nodes without each unit, at fixed slopes: (units, strata times nodes).

        A row adds its risk times the increments' growth while it is at risk, and takes away its event.
        """
        sets, weights, ends = self.sets, rows.weights_or_ones, self._ends(nodes)
        risk, stratum = np.exp(self.eta[0] - self.shift) * weights, sets.follow_up.stratum
        growth, upto, own = running_sums(self.times.growth[0]), ends[stratum], sets.end[sets.event] - 1
        at_risk_until = np.clip(upto, sets.first[:, None], (sets.end - sets.event)[:, None])
        found = risk[:, None] * between(growth, sets.first[:, None], at_risk_until)
        removed = risk[None, None, sets.event]
        rest = self.times.without(own, EventTimes(removed, removed, weights[None, sets.event], np.ones((1, len(own)))))
        found[sets.event] += (rest.hazard[0] - self.hazard[own])[:, None] * (own[:, None] < upto[sets.event])
        whole = between(self._sums, self._firsts[:-1, None], ends)
        steps = np.zeros((rows.n_units, *ends.shape))
        np.add.at(steps, (rows.unit, stratum), found / np.where(whole > 0, whole, np.inf)[stratum])
        return steps.reshape(rows.n_units, -1)
