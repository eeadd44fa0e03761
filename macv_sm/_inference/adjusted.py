"""Adjusted means: the mean prediction over all rows, with some variables set to each combination of their values.

These are Stata's predictive margins, and the g-formula of epidemiology. The errors take the rows' other variables as
given.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from macv_sm._checks import as_list, choose
from macv_sm._core.capabilities import HasGradients
from macv_sm._core.estimator import Estimator
from macv_sm._core.progress import with_progress
from macv_sm._core.scales import Scale
from macv_sm._fitted.predictions import crossed_labels
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.margins.variables import Variable, given_values
from macv_sm._inference.means import Groups, groups_of, mean_scale, means_with_errors, row_contrasts
from macv_sm._inference.pooling import pooled
from macv_sm._inference.variance import Model, Predict, Variance, variance_of
from macv_sm._inference.wald import ARRAYS, ERRORS, TESTED_ERRORS, Estimates, Inference
from macv_sm._inputs.sample.changes import hold
from macv_sm._support import Array, listing, warn
from macv_sm.exceptions import DataWarning, InputError, InputTypeError, LimitError

Variables: TypeAlias = str | Iterable[str] | Mapping[str, Hashable | Iterable[Hashable] | None]
Cell: TypeAlias = dict[str, Hashable]

_MOST_VALUES_OF_A_NUMBER, _MOST_CELLS = 30, 2000


def read_grid(record: FittedAverage, variables: Variables) -> dict[str, list[Hashable]]:
    """Return the values of each variable, in order: those that were given, or else all that it has."""
    study, grid = record.study, {}
    design = study.explanatory_design()
    if np.any(study.effect_factors() != 1):
        raise InputError(
            "The absorbed effects rest on few rows each, which biases these means. get_margeff(dummy=True) corrects "
            "their differences for that."
        )
    names = list(variables) if isinstance(variables, Iterable) and not isinstance(variables, str) else [variables]
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputTypeError("`variables` must be a name, a list of different names, or a dict of values by name.")
    for name in names:
        if reason := study.why_unidentified(name):
            raise InputError(f"The means at values of {name} are not identified, as {reason}.")
        variable = Variable(design, choose(name, design.columns, "variable"))
        if reason := study.why_no_overall_mean(name):
            raise InputError(reason)
        if (given := variables[name] if isinstance(variables, Mapping) else None) is not None:
            grid[name] = list(dict.fromkeys(given_values(design, {name: one})[name] for one in as_list(given, name)))
        elif variable.is_discrete or variable.values.nunique() <= _MOST_VALUES_OF_A_NUMBER:
            grid[name] = variable.ordered_levels()
        else:
            raise InputError(
                f"{name} has {variable.values.nunique():,} values. Say at which you want the means, with a dict such "
                f"as {{{name!r}: [...]}}, or draw them with plot_partial({name!r})."
            )
    if (cells := math.prod(map(len, grid.values()))) > _MOST_CELLS:
        raise LimitError(
            f"{listing(grid)} have {cells:,} combinations, and can have {_MOST_CELLS:,}. List fewer values."
        )
    return grid


def _cells(grid: Mapping[str, list[Hashable]]) -> list[Cell]:
    return [dict(zip(grid, values)) for values in itertools.product(*grid.values())]


def _at(record: FittedAverage, cell: Cell) -> Estimator:
    design = record.study.explanatory_design()
    return record.study.with_change(hold(design, cell).changed(design, {}))


def _contrast(variance: Variance, upper: Estimator, lower: Estimator, groups: Groups, is_ratio: bool) -> Array:
    """Return the arrays of an ``Inference`` for the difference of two means, or of their logarithms."""

    def quantity(predict: Predict) -> Array:
        above, below = (groups.mean_predictions(predict(side)) for side in (upper, lower))
        return np.log(above) - np.log(below) if is_ratio else above - below

    def gradient_of(side: Estimator, model: Model) -> Array:
        slopes = groups.gradient_of_means(side, model, np.ones(1)) * groups.fitted_share[:, None]
        return slopes / groups.mean_predictions(model(side))[0][..., None] if is_ratio else slopes

    def gradient(model: Model) -> Array:
        return gradient_of(upper, model) - gradient_of(lower, model)

    above, below = row_contrasts(upper, variance), row_contrasts(lower, variance)
    contrasts = None if is_ratio or above is None or below is None else groups.means((above - below).T).T
    return variance.of_quantity(quantity, upper, contrasts, gradient if isinstance(upper, HasGradients) else None)


@dataclass(frozen=True)
class AdjustedMeans:
    """The means at every cell of the ``grid``, in one record or pooled over those of several imputations."""

    records: tuple[FittedAverage, ...]
    grid: dict[str, list[Hashable]]

    def labels_of(self, grid: Mapping[str, list[Hashable]]) -> pd.Index:
        """Return a label for each cell and, for categories, each level of the response."""
        parts = [pd.Index(values, name=name, tupleize_cols=False) for name, values in grid.items()]
        labels, levels = parts[0], self.records[0].study.levels
        for inner in [*parts[1:], *([] if levels is None else [levels])]:
            labels = crossed_labels(labels, inner)
        return labels

    def _over_cells(
        self, cells: list[Cell], find: Callable[[FittedAverage, Groups, Cell], Array], scale: Scale, has_errors: bool
    ) -> Inference:
        found = []
        for record in self.records:
            groups = groups_of(record.study, None, 1)
            groups = groups.without_certain_rows() if record.study.zeroing_variables() & set(self.grid) else groups
            with record.at_work():
                parts = [find(record, groups, cell).reshape(ARRAYS, -1) for cell in with_progress(cells, "Means")]
            arrays = np.hstack(parts)
            arrays[[ERRORS, TESTED_ERRORS]] *= 1.0 if has_errors else np.nan
            found.append(variance_of(record).inference(arrays, scale))
        return pooled(found) if found[1:] else found[0]

    @cached_property
    def means(self) -> Inference:
        def find(record: FittedAverage, groups: Groups, cell: Cell) -> Array:
            return means_with_errors(variance_of(record), _at(record, cell), groups)

        if reason := self.records[0].study.no_mean_errors_because:
            warn(
                f"These means have no errors or intervals, as {reason}. Their differences do: see contrast().",
                DataWarning,
            )
        return self._over_cells(_cells(self.grid), find, mean_scale(self.records[0]), not reason)

    def _reference_of(self, variable: str, given: Hashable | None) -> Hashable:
        values = self.grid[choose(variable, self.grid, "variable of these means")]
        if len(values) < 2:
            raise InputError(f"These means are at one value of {variable}, and a contrast needs two.")
        if given is None:
            first = Variable(self.records[0].study.explanatory_design(), variable)
            return first.levels()[0] if first.is_discrete and first.levels()[0] in values else values[0]
        if given not in values:
            raise InputError(f"The reference {given!r} is not among the values of {variable}: {listing(values, 12)}.")
        return given

    def contrasts(self, variable: str, scale: str, reference: Hashable | None, alpha: float) -> Estimates:
        """Return each other value of the ``variable`` against the reference, at every value of the other variables."""
        if scale not in ("difference", "ratio"):
            raise InputError(
                f"Unknown scale {scale!r}. It is 'difference' or 'ratio', of the means themselves. For odds ratios see "
                "the average's to_frame(eform=True)."
            )
        is_ratio, study = scale == "ratio", self.records[0].study
        base = self._reference_of(variable, reference)
        if is_ratio and not (self.means.values > 0).all():
            raise InputError(
                f"A ratio needs means above 0, but one is {self.means.values.min():.4g}. Use a difference."
            )
        grid = {**self.grid, variable: [value for value in self.grid[variable] if value != base]}

        def find(record: FittedAverage, groups: Groups, cell: Cell) -> Array:
            sides = _at(record, cell), _at(record, {**cell, variable: base})
            return _contrast(variance_of(record), *sides, groups, is_ratio)

        # Absorbed effects cancel from a ratio only under the log link.
        is_open = is_ratio and study.no_mean_errors_because and getattr(study.mean_link, "name", "") != "log"
        found = self._over_cells(_cells(grid), find, Scale(), not is_open)
        labels = self.labels_of({**grid, variable: [f"{value} vs {base}" for value in grid[variable]]})
        table = found.table(labels, "estimate", alpha)
        return table.exponentiated() if is_ratio else table
