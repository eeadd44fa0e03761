"""Check that the saved numbers are ones that a fit can give, so that an average which opens also works."""

import numpy as np
import pandas as pd

from macv_sm._core.rules import GIVEN, REGULARIZED, RULES
from macv_sm._core.schemes.blocks import Blocks, Points
from macv_sm._core.schemes.scheme import Folds, SplitScheme
from macv_sm._core.schemes.stretches import Stretches
from macv_sm._fitted.record import FittedAverage
from macv_sm._inputs.sample.sample import Sample
from macv_sm._inputs.tables.columns import complete_column, rows_of
from macv_sm._inputs.tables.frequencies import MOST_CASES
from macv_sm._storage.container import require


def check_sample(sample: Sample) -> None:
    places, by_position = sample.positions, pd.RangeIndex(len(sample.index))
    is_ascending = (np.diff(places, prepend=-1) > 0).all() and places[-1] < len(places) + len(sample.dropped)
    require(is_ascending and places.min() >= 0, "the positions of its rows are out of order or out of range")
    for name, column in [*sample.columns.items(), *sample.extras.items()]:
        require(column.index.equals(by_position), f"the rows of {name!r} are not numbered in order")
    for name, column in sample.whole_columns.items():
        is_same = rows_of(column, places).equals(sample.columns[name])
        require(is_same and column.index.equals(pd.RangeIndex(len(column))), f"its two copies of {name!r} differ")
    for key, column in sample.whole_keys.items():
        is_same = complete_column(column, places).equals(sample.extras[key])
        require(is_same and column.index.equals(pd.RangeIndex(len(column))), f"its two copies of {key!r} differ")
    dropped = np.setdiff1d(np.arange(len(places) + len(sample.dropped)), places)
    named = np.concatenate([dropped[:0], *(rows.positions for rows in sample.uninformative)])
    require(np.isin(named, dropped).all() and len(set(named.tolist())) == len(named), "it uses an uninformative row")
    require(sample.units.codes.min() >= 0, "a row has no unit")
    if (frequencies := sample.frequencies) is not None:
        counts = np.nan_to_num(frequencies.counts, posinf=-1.0)
        are_whole = (counts >= 0).all() and not (counts % 1).any() and counts.max() <= MOST_CASES
        is_its_table = are_whole and frequencies.expanded_size == len(places) + len(sample.dropped)
        require(is_its_table, "its numbers of cases do not give its rows")


def _below(values: list[int], limit: int) -> bool:
    return all(type(value) is int and 0 <= value < limit for value in values)


def check_record(record: FittedAverage) -> None:
    _check_candidates(record)
    _check_diagnostics(record)
    _check_scheme(record)
    _check_penalty(record)
    for clustering in record.errors.clusters:
        numbers = np.unique(clustering.codes)
        require(len(numbers) > 1 and (numbers == np.arange(len(numbers))).all(), "its clusters are not numbered from 0")
        if (strata := clustering.strata) is not None:
            used, counts = np.unique(strata.of_cluster, return_counts=True)
            is_whole = len(strata.of_cluster) == len(numbers) and np.array_equal(used, np.arange(len(strata.sizes)))
            require(is_whole and (strata.sizes >= np.maximum(counts, 2)).all(), "its strata do not hold its clusters")
            sample = record.study.sample
            require(strata.sizes.max() <= len(sample.index) + len(sample.dropped), "a stratum is larger than its table")
        record.study.check_clustering(clustering)
    matrix, weights, gap = record.matrix, record.weights, record.gap
    require(record.rule == GIVEN or record.rule in RULES, "the rule of its weights is unknown")
    require(gap is None or type(gap) in (int, float), "its optimality gap is not a number")
    require((weights >= 0).all() and abs(weights.sum() - 1) < 1e-6, "its weights are negative or do not sum to 1")
    require(not weights[list(matrix.excluded)].any(), "an excluded candidate has weight")
    require(matrix.used.any() and np.isfinite(record.criterion), "its criterion is not a number")


def _check_candidates(record: FittedAverage) -> None:
    axes = record.study.estimator.axes
    for levels in {candidate.levels for candidate in record.candidates}:
        is_known = all(_below([level], len(axis.levels)) for level, axis in zip(levels, axes))
        require(is_known, "a candidate has a level that its settings lack")
        require(not any(k for k, axis in zip(levels, axes) if levels[0] in axis.idle_at), "an idle axis has a level")
    for terms in {candidate.terms for candidate in record.candidates} if record.recipe.candidate_set.space else ():
        require(0 < len(terms) == len(set(terms)), "a candidate has no terms, or one twice")


def _check_diagnostics(record: FittedAverage) -> None:
    matrix, fits, count, units = record.matrix, record.fits, len(record.weights), len(record.study.unit_labels)
    require(_below([*matrix.excluded, *fits.doubts], count), "its diagnostics name a candidate that it lacks")
    reasons = [*(reason for reason, _ in matrix.excluded.values()), *fits.doubts.values()]
    require(all(isinstance(reason, str) for reason in reasons), "a reason in its diagnostics is not text")
    named = [*(unit for _, unit in matrix.excluded.values() if unit is not None), *matrix.unscored_units]
    require(_below(named, units), "its diagnostics name a unit that it lacks")
    require(((fits.refitted >= 0) & (fits.refitted < (count, units))).all(), "its refits are out of range")
    served = fits.by_newton + np.bincount(fits.refitted[:, 0], minlength=count)
    require(((fits.by_newton == 0) | (served <= units)).all(), "its tiers have more units than its sample")
    admitted = matrix.admitted
    agree = sorted([*admitted.tolist(), *matrix.excluded]) == list(range(count)) and fits.good[admitted].all()
    require(agree, "its excluded candidates are not those without a criterion")


def _check_penalty(record: FittedAverage) -> None:
    require((record.rule == REGULARIZED) == (record.penalty is not None), "its penalty does not go with its rule")
    if (penalty := record.penalty) is not None:
        sizes, prior = (penalty.strength, penalty.temperature), penalty.prior
        require(all(type(size) is float and 0 <= size < np.inf for size in sizes), "its penalty is out of range")
        require(type(penalty.is_prior_given) is bool, "its 'is_prior_given' is of the wrong type")
        require((prior >= 0).all() and abs(prior.sum() - 1) < 1e-6, "its prior is negative or does not sum to 1")
        require(prior[record.weights > 0].all(), "a candidate has weight that its prior bars")


def _check_scheme(record: FittedAverage) -> None:
    scheme = record.recipe.scheme
    if record.recipe.candidate_set.strategy == "path":
        require(isinstance(scheme, SplitScheme), "its path has no folds")
    if isinstance(scheme, Blocks):
        rows, numbers = record.study.estimator.rows, np.unique(scheme.of_row)
        require(len(numbers) > 1 and (numbers == np.arange(len(numbers))).all(), "its blocks are not numbered from 0")
        require((scheme.of_row == scheme.of_row[rows.starts[rows.unit]]).all(), "a unit lies in two blocks")
        require(type(scheme.buffer) is float and 0 <= scheme.buffer < np.inf, "its buffer is out of range")
        has_gaps = isinstance(scheme.geography, Points) and not np.isfinite(scheme.geography.coordinates).all()
        require(not has_gaps, "a row has no place")
    if isinstance(scheme, Stretches):
        rows = record.study.estimator.rows
        require(_below([scheme.count, scheme.gap, scheme.lag_span], 2**40), "its stretches are not whole numbers")
        is_in_range = 2 <= scheme.count <= len(rows) and all(len(train) for train, _ in scheme.splits(rows))
        require(is_in_range, "its stretches or their gap are out of range")
    if isinstance(scheme, Folds):
        require(2 <= scheme.count <= record.study.estimator.rows.n_units, "its number of folds is out of range")
