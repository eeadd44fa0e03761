"""Mean predictions with their standard errors: for rows, and along one variable within groups of rows.

Marginal effects are averaged over the same ``Groups``.
"""

import itertools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from macv_sm._core.capabilities import HasGradients, PredictsParameters
from macv_sm._core.estimator import Estimator
from macv_sm._core.progress import with_progress
from macv_sm._core.scales import Scale
from macv_sm._fitted.predictions import Target
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.margins.variables import Variable
from macv_sm._inference.variance import Model, Predict, Variance, variance_of
from macv_sm._inference.wald import ARRAYS, Inference
from macv_sm._inputs.sample.sample import Sample
from macv_sm._inputs.sample.units import code_groups
from macv_sm._inputs.tables import table
from macv_sm._inputs.tables.columns import complete_column, rows_of
from macv_sm._study.study import Study
from macv_sm._support import Array, counted, warn
from macv_sm._types import Column
from macv_sm.exceptions import DataWarning, InputError


@dataclass(frozen=True)
class Groups:
    """``codes`` and ``weights`` are in the caller's order, and ``order`` is the study's. Without ``labels`` all rows
    form one group.

    Rows that left the sample as their response is certain still belong to the population. ``certain`` has their weight
    in each group, and ``certain_totals`` their weighted responses.
    """

    codes: Array
    weights: Array
    order: Array
    labels: pd.Index | None
    certain: Array
    certain_totals: Array

    @property
    def count(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    @cached_property
    def _shares(self) -> sparse.csr_array:
        shares = self.weights / np.bincount(self.codes, self.weights)[self.codes]
        places = self.codes[self.order], np.arange(len(self.codes))
        return sparse.csr_array((shares[self.order], places), shape=(self.count, len(self.codes)))

    def means(self, values: Array) -> Array:
        """Return the weighted mean in each group, where the last axis of ``values`` has the estimator's rows."""
        flat = values.reshape(-1, values.shape[-1])
        return (self._shares @ flat.T).T.reshape(*values.shape[:-1], self.count)

    def gradient_of_means(self, estimator: Estimator, model: Model, factors: Array) -> Array:
        """Return the gradient of the ``means`` of the predictions times ``factors``: (..., groups, coefficients)."""
        assert isinstance(estimator, HasGradients)
        factors, shares, found = np.broadcast_to(factors, estimator.shape), self._shares, []
        for group in itertools.starmap(slice, itertools.pairwise(shares.indptr)):
            rows = shares.indices[group]
            part = estimator if self.count == 1 else estimator.take(rows)
            found.append(part.gradient(model.candidate, np.array(model.coef), factors[..., rows] * shares.data[group]))
        return np.stack(found, axis=-2)

    @cached_property
    def fitted_share(self) -> Array:
        """Return the share of each group's weight that belongs to rows in the fitted sample."""
        fitted = np.bincount(self.codes, self.weights, self.count)
        return fitted / (fitted + self.certain)

    def without_certain_rows(self) -> "Groups":
        return replace(self, certain=np.zeros(self.count), certain_totals=np.zeros(self.count))

    def mean_predictions(self, predictions: Array) -> Array:
        """Return each group's mean prediction, which counts the dropped rows whose response is certain."""
        certain = self.certain_totals / np.where(self.certain > 0, self.certain, 1.0)
        return self.means(predictions) * self.fitted_share + certain * (1 - self.fitted_share)


def groups_of(study: Study, by: Column | None, most: int) -> Groups:
    """Observation weights and numbers of cases weight the means."""
    weights = study.in_callers_order(study.weights_in_means * (study.rows_in_overall_mean if by is None else 1.0))
    size = len(study.order)
    positions, responses, certain = _certain_rows(study.sample)
    codes, certain_codes, labels = np.zeros(size, dtype=int), np.zeros(len(positions), dtype=int), None
    if by is not None:
        name = by if isinstance(by, str) else getattr(by, "name", None) or "by"
        values = study.sample.per_row(by, "by")
        if missing := int(values.isna().sum()):
            raise InputError(f"`by` is missing in {counted(missing, 'row')}. Give those rows a label of their own.")
        coded = code_groups(complete_column(values), str(name))
        if len(coded.labels) > most:
            raise InputError(f"`by` has {len(coded.labels):,} values, and can have {most}. Band it, as with pd.qcut.")
        codes, labels = coded.codes, coded.labels.rename(name)
        if len(positions):
            of_certain = rows_of(_for_whole_table(study.sample, by), study.sample.in_table(positions))
            certain_codes = labels.get_indexer(of_certain.astype(object))
    count, is_known = 1 if labels is None else len(labels), certain_codes >= 0
    sums = (np.bincount(certain_codes[is_known], part[is_known], count) for part in (certain, certain * responses))
    return Groups(codes, weights, study.order, labels, *sums)


def _certain_rows(sample: Sample) -> tuple[Array, Array, Array]:
    """Return the positions in the table, the responses and the weights of the dropped rows with a certain response."""
    parts = [np.array([rows.positions, rows.responses, rows.weights]) for rows in sample.uninformative]
    found = np.hstack([np.zeros((3, 0)), *parts])
    positions, responses, weights = found[:, ~np.isnan(found[1])]
    return positions.astype(int), responses, weights


def _for_whole_table(sample: Sample, by: Column) -> pd.Series:
    if isinstance(by, str) and sample.table is not None and table.has_column(sample.table, by):
        return table.column(sample.table, by, "`by`")
    if isinstance(by, str) or len(by) != len(sample.table_index):  # type: ignore[arg-type]
        raise InputError(
            "The rows that were dropped because their response is certain count in these means, so `by` needs their "
            "values too. Pass a column of the whole table, as by=data['name']."
        )
    return table.column_or_array(pd.DataFrame(index=sample.table_index), by, "by")


def mean_scale(record: FittedAverage) -> Scale:
    return Scale(*record.study.mean_range)._replace(link=record.study.mean_link)


def row_contrasts(estimator: Estimator, variance: Variance) -> Array | None:
    """The rows of the full design, where an error may be lacking and each prediction is about one such row."""
    full_design = estimator.rows.x
    if not (len(variance.unknown) and full_design.shape[1]) or not estimator.has_one_predictor:
        return None
    return np.pad(full_design, [(0, 0), (0, len(variance.coef) - full_design.shape[1])])


def row_means(record: FittedAverage, target: Target, variance: Variance | None = None) -> Inference:
    """Return the mean prediction of each target row with its error, by the record's variance unless one is given."""
    variance, estimator = variance or variance_of(record), target.estimator
    if reason := record.study.no_mean_errors_because:
        warn(
            f"These means have no errors or intervals, as {reason}. See get_margeff() or prediction_interval().",
            DataWarning,
        )
        found = np.vstack([variance.average.predict(estimator), np.full((ARRAYS - 1, len(estimator.rows)), np.nan)])
    elif isinstance(estimator, PredictsParameters):
        found = variance.of_parameters()[:, estimator.predicted_parameters()]
    else:
        found = variance.of_quantity(lambda predict: predict(estimator), estimator, row_contrasts(estimator, variance))
    scale = mean_scale(record)
    if isinstance(estimator, PredictsParameters):
        scale = scale._replace(power=estimator.prediction_powers(variance.anchors[0].candidate))
    return variance.inference(target.arranged(found), scale)


def partial_means(
    record: FittedAverage, variable: Variable, grid: list[Hashable], groups: Groups, members: Array, with_errors: bool
) -> Iterator[tuple[Array, Array]]:
    """Yield, for each value of the ``grid``, the groups' mean predictions with the variable set to that value.

    Each item has those of the ``members``, and then the arrays of an ``Inference`` for the average.
    """
    for level in with_progress(grid, "Points"):
        estimator = record.study.with_change(variable.set_to(level))
        average = np.full((ARRAYS, *estimator.shape[:-1], groups.count), np.nan)
        if with_errors:
            average = means_with_errors(variance_of(record), estimator, groups)
        else:
            average[0] = groups.mean_predictions(record.average.predict(estimator)[None])[0]
        yield (
            groups.mean_predictions(record.matrix.predict(estimator, members)) if len(members) else average[:0],
            average,
        )


def means_with_errors(variance: Variance, estimator: Estimator, groups: Groups) -> Array:
    by_row = row_contrasts(estimator, variance)
    contrasts = None if by_row is None else groups.means(by_row.T).T

    def quantity(predict: Predict) -> Array:
        return groups.mean_predictions(predict(estimator))

    def gradient(model: Model) -> Array:
        return groups.gradient_of_means(estimator, model, np.ones(1)) * groups.fitted_share[:, None]

    return variance.of_quantity(
        quantity, estimator, contrasts, gradient if isinstance(estimator, HasGradients) else None
    )
