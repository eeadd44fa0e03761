"""The kind of standard error, the clusters that it allows for, and when those are also the units left out.

A row that is predicted from the others of its cluster rewards any term that tells the clusters apart, even pure noise.
"""

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from macv_sm._core.rows import Rows
from macv_sm._core.schemes.predictable import unpredictable_rows
from macv_sm._core.schemes.splitting import MOST_BLIND_SHARE
from macv_sm._core.strata import Strata
from macv_sm._inputs.options import CovType, Options
from macv_sm._inputs.sample.sample import Sample
from macv_sm._inputs.sample.units import code_groups
from macv_sm._inputs.tables.cells import CLUSTER_KEYS
from macv_sm._inputs.tables.columns import as_pandas, complete_column, is_foreign
from macv_sm._support import Array, counted
from macv_sm._types import Clusters, Column
from macv_sm.exceptions import InputError

BLOCKS = "spatial blocks"
"""The name of the clusters that ``SpatialBlocks`` gives."""


@dataclass(frozen=True)
class Clustering:
    """``codes`` numbers the cluster of each row in use, in the caller's order. ``name`` is '' for an array.

    The clusters of a survey lie in ``strata``.
    """

    name: str
    codes: Array
    strata: Strata | None = None


@dataclass(frozen=True)
class Errors:
    """The kind of standard error and its ``clusters``. If there are none, the units left out are the clusters."""

    cov_type: CovType
    clusters: tuple[Clustering, ...] = ()

    @property
    def strata(self) -> Strata | None:
        return self.clusters[0].strata if self.clusters else None


def cluster_columns(cluster: Clusters | None) -> dict[str, Column]:
    """Return one column for each way of clustering, by its key among the per-row arguments."""
    ways: list[Column] = [] if cluster is None else [cluster]
    if is_foreign(cluster) and isinstance(converted := as_pandas(cluster), pd.DataFrame):
        ways = [values.array for _, values in converted.items()]
    elif isinstance(cluster, pd.DataFrame):
        ways = [cluster.iloc[:, position] for position in range(cluster.shape[1])]
    elif isinstance(cluster, np.ndarray) and cluster.ndim == 2:
        ways = list(cluster.T)
    elif isinstance(cluster, list | tuple):
        are_names = len(cluster) <= 3 and all(isinstance(way, str) for way in cluster)
        ways = list(cluster) if are_names or any(np.ndim(way) for way in cluster[:3]) else ways
    if cluster is not None and not 1 <= len(ways) <= 2:
        raise InputError(f"`cluster` takes one column or a list of two, but has {len(ways)}.")
    return dict(zip(CLUSTER_KEYS, ways))


def name_of_column(column: Column) -> str:
    """It is '' for values that have none."""
    name = column if isinstance(column, str) else getattr(column, "name", None)
    return name if isinstance(name, str) else ""


def read_clustering(values: pd.Series, name: str) -> Clustering:
    """Return the clustering that the ``values`` of the rows in use define."""
    what = f"The cluster {name!r}" if name else "`cluster`"
    if missing := int(values.isna().sum()):
        raise InputError(f"{what} is missing in {counted(missing, 'row')}. Fit the average again without those rows.")
    coded = code_groups(complete_column(values), name or "cluster")
    if len(coded.labels) < 2:
        raise InputError(f"{what} has a single value. Standard errors need at least two clusters.")
    return Clustering(name, coded.codes)


def split_unit(units: Array, clusters: Array) -> int | None:
    """The first unit whose rows lie in more than one cluster."""
    of_unit = np.empty(units.max() + 1, dtype=int)
    of_unit[units] = clusters
    split = units[of_unit[units] != clusters]
    return int(split.min()) if len(split) else None


def units_are_open(sample: Sample, options: Options) -> bool:
    """Whether neither ``groups`` nor a scheme with splits of its own says what is left out."""
    return not sample.grouped and isinstance(options.cv, str | numbers.Integral)


def can_leave_out(clusters: Array, rows: Rows, columns: Sequence[int], factors: Iterable[Array] = ()) -> bool:
    """Whether most rows can be predicted without their cluster. They cannot if the clusters have effects or slopes.

    ``columns`` are those of the narrowest candidate, and ``factors`` has the rows' levels in any further factors.
    """
    return bool(unpredictable_rows(clusters, rows, columns, factors).mean() <= MOST_BLIND_SHARE)


def costs_many_clusters(clusters: Array, is_unpredictable: Array) -> bool:
    """Whether those rows lie in more clusters than may leave the criterion, as the rows of rare levels may."""
    return len(np.unique(clusters[is_unpredictable])) > (clusters.max() + 1) // 4


def levels_of_factors(codes: Iterable[str], sample: Sample) -> list[Array]:
    """Return the level of each sorted row, for each of the ``codes`` that is categorical."""
    values = (sample.value(code) for code in codes)
    labels = (np.asarray(value.data, dtype=object) for value in values if not value.is_numeric)
    return [pd.factorize(column)[0][sample.order] for column in labels if column.ndim == 1]
