"""A survey's design as the standard errors see it: clusters within strata, at least two in each."""

import numpy as np
import pandas as pd

from macv_sm._core.levels import cells_of
from macv_sm._core.strata import Strata
from macv_sm._inputs.sample.clusters import BLOCKS, Clustering, split_unit
from macv_sm._inputs.sample.sample import Sample
from macv_sm._inputs.sample.units import code_groups
from macv_sm._inputs.tables import table
from macv_sm._inputs.tables.cells import STRATA, clusters_sampled, column_or_cells, parts_of
from macv_sm._inputs.tables.columns import complete_column
from macv_sm._support import Array, counted, listing, plain
from macv_sm.exceptions import InputError

ROWS = "single rows"
"""The name of the clusters where each row is one."""


def sampling_units(sample: Sample, clusters: tuple[Clustering, ...]) -> Clustering:
    """Return what was sampled within the strata: the one way of ``clusters``, or else the subjects or the rows."""
    if len(clusters) > 1:
        raise InputError(
            "strata= takes one way of clustering, the primary sampling units. Later stages of sampling need no column."
        )
    if clusters and clusters[0].name != BLOCKS:
        return clusters[0]
    if clusters or sample.is_series or sample.cases is not None:
        what = "spatial blocks" if clusters else "the periods of one series" if sample.is_series else "rows of counts"
        raise InputError(f"strata= needs cluster= here, as {what} are not units that were sampled.")
    return Clustering(sample.name_of("groups") if sample.has_subjects else ROWS, sample.units.codes)


def sampled_in_table(sample: Sample, strata: str, units: Clustering) -> Array | None:
    """Return the number of clusters in each row's stratum, if the caller's table shows those that are out of use."""
    names, frame = [strata, *[units.name] * (units.name != ROWS)], sample.table
    if frame is None or (sample.frequencies is not None and units.name == ROWS):
        return None
    if not all(table.has_column(frame, part) for name in names for part in parts_of(name, frame.columns)):
        return None
    found, *clusters = (column_or_cells(frame, name, STRATA) for name in names)
    return clusters_sampled(found, next(iter(clusters), None)).to_numpy()[sample.in_table(sample.positions)]


def stratified(sample: Sample, units: Clustering, values: pd.Series, name: str, sampled: Array | None) -> Clustering:
    """Return the ``units`` within the strata, of which each row in use has these ``values``.

    ``sampled`` has the number of clusters in each row's stratum, if some may have no row in use.
    """
    what = f"The stratum {name!r}" if name else "`strata`"
    if missing := int(values.isna().sum()):
        raise InputError(f"{what} is missing in {counted(missing, 'row')}. Fit the average again without those rows.")
    strata = code_groups(complete_column(values), name or STRATA)
    if sample.has_subjects and (subject := split_unit(sample.units.codes, strata.codes)) is not None:
        raise InputError(
            f"Subject {plain(sample.units.labels[subject])!r} lies in more than one stratum. Give all its rows the one "
            "in which it was sampled. If its label stands for different subjects, give each a label of its own."
        )
    codes = cells_of(strata.codes, units.codes)
    of_cluster = strata.codes[np.unique(codes, return_index=True)[1]].astype(int)
    sizes = np.bincount(of_cluster)
    if sampled is not None:
        np.maximum.at(sizes, strata.codes, sampled.astype(int))
    if len(lonely := strata.labels[sizes == 1]):
        raise InputError(
            f"The {'stratum' if len(lonely) == 1 else 'strata'} {listing(lonely, 10)} of {name or '`strata`'} "
            f"{'has' if len(lonely) == 1 else 'each have'} a single cluster, which shows nothing of the variance "
            "there. Merge it with a similar stratum, keeping their clusters' labels apart. If you took a subset of "
            "the survey, pass all its rows instead, with the response missing outside the subset."
        )
    return Clustering(units.name, codes, Strata(name, of_cluster, sizes))
