"""The groups of rows over which effects and predictions are averaged."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from macv_sm._inputs.columns import complete_column
from macv_sm._inputs.units import code_groups
from macv_sm._study.study import Study
from macv_sm._support import Array, counted
from macv_sm._types import Column
from macv_sm.exceptions import InputError


@dataclass(frozen=True)
class Groups:
    """``codes`` and ``weights`` are in the caller's order, and ``order`` is the study's. Without ``labels`` all rows
    form one group."""

    codes: Array
    weights: Array
    order: Array
    labels: pd.Index | None = None

    @property
    def count(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    @cached_property
    def _shares(self) -> sparse.csr_array:
        shares = self.weights / np.bincount(self.codes, self.weights)[self.codes]
        places = self.codes[self.order], np.arange(len(self.codes))
        return sparse.csr_array((shares[self.order], places), shape=(self.count, len(self.codes)))

    def means(self, values: Array) -> Array:
        """(..., the estimator's rows) -> (..., groups)."""
        flat = values.reshape(-1, values.shape[-1])
        return (self._shares @ flat.T).T.reshape(*values.shape[:-1], self.count)


def groups_of(study: Study, by: Column | None, most: int) -> Groups:
    """Observation weights weight the means."""
    weights, size = study.estimator.rows.weights, len(study.order)
    weights = np.ones(size) if weights is None else study.in_callers_order(weights)
    if by is None:
        return Groups(np.zeros(size, dtype=int), weights, study.order)
    values, name = study.sample.per_row(by, "by"), by if isinstance(by, str) else getattr(by, "name", None) or "by"
    if missing := int(values.isna().sum()):
        raise InputError(f"`by` is missing in {counted(missing, 'row')}. Give those rows a label of their own.")
    coded = code_groups(complete_column(values), str(name))
    if len(coded.labels) > most:
        raise InputError(f"`by` has {len(coded.labels):,} values, and can have {most}. Band it, as with pd.qcut.")
    return Groups(coded.codes, weights, study.order, coded.labels.rename(name))
