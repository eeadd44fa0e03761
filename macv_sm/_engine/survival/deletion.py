"""A Cox model's score and baseline hazard without each unit, at the whole sample's coefficients.

A row of risk r changes every time at which it is at risk. Following each such pair would take rows times times. But the
change is a power series in r / S, whose terms are cumulative sums over the times, and that ratio is small where the
risk set is large. So only two kinds of pair are followed exactly: those of a time with few rows at risk, and each event
with its own time. Both are at most a multiple of the events. The others take two terms of the series.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from macv_sm._core.rows import Rows, rows_in_runs
from macv_sm._engine.survival.cox import CoxTerms
from macv_sm._engine.survival.pieces import Pieces
from macv_sm._engine.survival.risk_sets import RiskSets, between
from macv_sm._engine.survival.ties import EventTimes
from macv_sm._support import Array

# Empirical: with more rows at risk than this, the series' third term seldom calls for a refit.
_FEW_AT_RISK = 40


class Runs:
    """Sums, along the last axis, over the runs of equal ``keys``, which are in order."""

    def __init__(self, keys: Array) -> None:
        self.starts = np.flatnonzero(np.diff(keys, prepend=-1))
        self.keys, self.are_single = keys[self.starts], len(self.starts) == len(keys)

    def sums(self, values: Array) -> Array:
        return values if self.are_single else np.add.reduceat(values, self.starts, axis=-1)


class DeletionPlan:
    """What all candidates share: the pairs of unit and time to follow exactly, and the rows' spans of pieces.

    A span is a row's part of one piece, or a run of pieces that it lives through whole. A unit's rows can share a
    piece, and then each feels the others' absence. So the baseline is found for cells, the distinct spans of a unit.
    """

    def __init__(self, rows: Rows, sets: RiskSets, pieces: Pieces) -> None:
        self.rows, self.sets, self.pieces, self.exposure = rows, sets, pieces, pieces.exposure(rows)
        self.is_thick = sets.at_risk(np.ones(len(rows))) > _FEW_AT_RISK
        self.series_end = sets.end - sets.event
        live = np.flatnonzero(sets.end > sets.first)
        live = live[np.lexsort([sets.first[live], rows.unit[live]])]
        is_same = np.diff(rows.unit[live]) == 0
        self.has_overlaps = bool((is_same & (sets.first[live[1:]] < sets.end[live[:-1]])).any())
        self._plan_pairs()
        self._plan_spans()

    def _plan_pairs(self) -> None:
        sets, unit, thin = self.sets, self.rows.unit, np.flatnonzero(~self.is_thick)
        first, end = np.searchsorted(thin, sets.first), np.searchsorted(thin, sets.end)
        own = sets.event_rows[self.is_thick[sets.event_times]]
        rows = np.append(np.repeat(np.arange(len(unit)), end - first), own)
        keys = unit[rows] * len(sets.keys) + np.append(thin[rows_in_runs(first, end - first)], sets.end[own] - 1)
        order = np.argsort(keys, kind="stable")
        self.pair_rows, self.pairs = rows[order], Runs(keys[order])
        self.pair_units, self.pair_times = np.divmod(self.pairs.keys, len(sets.keys))
        self.is_own_event = sets.event[self.pair_rows] & (sets.end[self.pair_rows] - 1 == keys[order] % len(sets.keys))
        self.pairs_by_unit = Runs(self.pair_units)

    def _plan_spans(self) -> None:
        (first, last, before_start, before_stop, *_), rows = self.exposure, self.rows
        count, edges = len(self.pieces.keys), self.pieces.edges(self.sets.keys)
        sizes = last - first + 1
        sizes = sizes if rows.n_units < len(rows) and self._shares_inner_pieces() else np.minimum(sizes, 3)
        row, self.last_spans = np.repeat(np.arange(len(rows)), sizes), np.cumsum(sizes) - 1
        place = rows_in_runs(np.zeros(len(rows), dtype=int), sizes)
        is_last = place == sizes[row] - 1
        low = np.where(is_last, last[row], first[row] + place)
        high = np.where(is_last, low + 1, np.roll(low, -1))
        self.span_rows, self.spans_by_row = row, Runs(row)
        self.span_shares = np.where(is_last, before_stop[row], 1.0) - (place == 0) * before_start[row]
        begin = np.maximum(edges[low], self.sets.first[row])
        self.span_times = begin, np.maximum(np.minimum(edges[high], self.series_end[row]), begin)
        keys, one, self.span_cells = np.unique(rows.unit[row] * count + low, return_index=True, return_inverse=True)
        self.cell_units, self.cell_times = rows.unit[row[one]], (edges[low[one]], edges[high[one]])
        self.by_cell = np.argsort(self.span_cells, kind="stable")
        self.spans_by_cell = Runs(self.span_cells[self.by_cell])
        piece = np.searchsorted(edges, self.pair_times, "right") - 1
        self.pairs_by_cell = Runs(np.searchsorted(keys, self.pair_units * count + piece, "right") - 1)

    def _shares_inner_pieces(self) -> bool:
        """Whether two rows of a unit have more than an end piece in common, as the subjects of a cluster do."""
        order = np.lexsort([self.exposure.last, self.exposure.first, self.rows.unit])
        is_inside = self.exposure.first[order[1:]] < self.exposure.last[order[:-1]]
        return bool((is_inside & (np.diff(self.rows.unit[order]) == 0)).any())


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("bqn,bqn->bn", left, right)


@dataclass(frozen=True)
class CoxDeletion:
    plan: DeletionPlan
    terms: CoxTerms

    @cached_property
    def _without_pairs(self) -> EventTimes:
        plan, terms = self.plan, self.terms
        values, is_own = terms.risks_and_columns.take(plan.pair_rows, axis=-1), plan.is_own_event
        tied = None if terms.times.tied is None else plan.pairs.sums(values * is_own)
        weight, count = plan.pairs.sums(terms.weights[:, plan.pair_rows] * is_own), plan.pairs.sums(1.0 * is_own[None])
        return terms.times.without(plan.pair_times, EventTimes(plan.pairs.sums(values), tied, weight, count))

    @cached_property
    def _series(self) -> Array:
        """For each time with a large risk set, the increment's series in a removed risk: (3 terms, B, times)."""
        hazard, growth = self.terms.times.hazard, self.terms.times.growth
        return np.array([hazard, growth, growth**2 / hazard]) * self.plan.is_thick

    @cached_property
    def _series_by_row(self) -> Array:
        return self.plan.sets.while_at_risk(self._series, self.plan.series_end)

    @property
    def shares_of_risk(self) -> Array:
        """Each row's r / S in its large risk sets, as the series' last term weights them."""
        _, second, third = self._series_by_row
        return self.terms.risk * third / np.where(second > 0, second, np.inf)

    @cached_property
    def scores(self) -> Array:
        """What the score loses with each row, (B, q, n). The exact pairs of a unit go to its first row."""
        plan, terms, without = self.plan, self.terms, self._without_pairs
        (first, second, _), times = self._series_by_row, terms.times
        means = plan.sets.while_at_risk(times.fall * plan.is_thick, plan.series_end)
        means /= np.where(first > 0, first, np.inf)[:, None]
        found = (means - terms.design) * (terms.risk * (first + terms.risk * second))[:, None]
        found += terms.design * (terms.weights * plan.sets.event)[:, None]
        change = without.expected * without.weight[:, None]
        change -= (times.expected * times.weight[:, None]).take(plan.pair_times, axis=-1)
        found[:, :, plan.rows.starts[plan.pairs_by_unit.keys]] += plan.pairs_by_unit.sums(change)
        return found

    def log_likelihoods(self, steps: Array) -> Array:
        """Return each row's score after its unit's step, (B, q, units). A cell's log hazard is linear in the step."""
        plan, terms, without, times = self.plan, self.terms, self._without_pairs, self.terms.times
        by_row = steps if plan.rows.n_units == len(plan.rows) else steps.take(plan.rows.unit, axis=-1)
        moves = _dot(terms.design, by_row)
        whole = between(plan.sets.running_sums(times.hazard), *plan.cell_times)
        slope = -_dot(
            between(plan.sets.running_sums(times.fall), *plan.cell_times), steps.take(plan.cell_units, axis=-1)
        )

        # The series' first term is r / S^2, whose logarithm moves by (x - 2 mean)'d.
        risk, (second, third) = (
            terms.risk[:, plan.span_rows],
            between(plan.sets.running_sums(self._series[1:]), *plan.span_times),
        )
        added = risk * (second + risk * third)
        rates = (2 * _dot(terms.centred, by_row) - moves)[:, plan.span_rows]
        hazard = whole + plan.spans_by_cell.sums(added[:, plan.by_cell])
        slope += plan.spans_by_cell.sums((added * rates)[:, plan.by_cell])

        cells, fall = plan.pairs_by_cell, times.fall.take(plan.pair_times, axis=-1) - without.fall
        hazard[:, cells.keys] += cells.sums(without.hazard - times.hazard[:, plan.pair_times])
        slope[:, cells.keys] += cells.sums(_dot(fall, steps.take(plan.pair_units, axis=-1)))

        # Rounding is all that is left where a stratum's only event is gone.
        is_live = hazard > 1e-13 * whole
        hazard = np.where(is_live, hazard * np.exp(slope / np.where(is_live, hazard, 1.0)), 0.0)[:, plan.span_cells]
        own_risk = np.exp(terms.log_p + moves)
        lived = plan.spans_by_row.sums(hazard * plan.span_shares)
        return plan.exposure.log_likelihood(own_risk * lived, own_risk * hazard[:, plan.last_spans])
