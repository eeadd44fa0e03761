"""``SpatialBlocks``, and the coordinates and geometry of a sample's rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from macv_sm._checks import in_range, whole_number
from macv_sm._core.rows import Rows
from macv_sm._core.schemes.blocks import Blocks, Neighbours, Points
from macv_sm._inputs.sample.sample import Sample
from macv_sm._inputs.tables import table
from macv_sm._process import quiet
from macv_sm._support import Array, listing, private_copy, warn
from macv_sm._types import GeoSeries
from macv_sm.exceptions import DataWarning, InputError, InputTypeError


@dataclass(frozen=True, eq=False)
class SpatialBlocks:
    """Cross-validation for places far from the observed ones: pass it as ``cv``.

    Outside :func:`sar_average`, the blocks are also the clusters of the standard errors and the bootstrap, unless
    ``cluster`` is given.

    Parameters
    ----------
    k : int
        The number of compact blocks. Each is left out in turn.
    coords : list of str, array, DataFrame or GeoSeries, optional
        The names of the coordinates' columns, or their values by row. By default the centroids of a GeoDataFrame, and
        without one, in :func:`sar_average`, the neighbours in the sparsest matrix.
    buffer : float
        Units within this distance of a block are kept out of its training set too. It is in the units of the
        coordinates, or in steps between neighbours.
    """

    k: int
    coords: Sequence[str] | ArrayLike | pd.DataFrame | None = None
    buffer: float = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", int(whole_number(self.k, "k", 2)))
        object.__setattr__(self, "coords", private_copy(self.coords))
        in_range(self.buffer, "buffer", 0, np.finfo(float).max, closed=True)


def is_geometry(values: object) -> bool:
    return getattr(getattr(values, "dtype", None), "name", "") == "geometry"


def geometry_of(sample: Sample, given: ArrayLike | None = None) -> GeoSeries | None:
    """The GeoSeries of the rows in use, from the one ``given`` or else from the data; None if they have none."""
    if isinstance(source := sample.table if given is None else given, pd.DataFrame):
        source = getattr(source, "geometry", None)
    if not is_geometry(source):
        return None
    import geopandas

    source = geopandas.GeoSeries(source)
    positions = pd.Series(np.arange(len(source)), source.index)
    shapes = source.iloc[
        sample.in_table(sample.positions) if given is None else sample.per_row(positions, "geometry").to_numpy()
    ]
    return shapes.set_axis(sample.index)


def centroids(shapes: GeoSeries, has_buffer: bool = False) -> Array:
    """Longitudes and latitudes become points on a sphere."""
    with quiet():
        centres = shapes.centroid
        centres = centres.where(~centres.is_empty)
    points = np.column_stack([centres.x, centres.y])
    if shapes.crs is None or not shapes.crs.is_geographic:
        return points
    if has_buffer:
        raise InputError(
            "The geometry is in degrees, in which a `buffer` is no distance. Project it first, as with "
            "data.to_crs(data.estimate_utm_crs()), and give the buffer in metres."
        )
    east, north = np.radians(points.T)
    return np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def _coordinates(cv: SpatialBlocks, sample: Sample) -> Array | None:
    """Return the rows' coordinates in the caller's order, if there are any."""
    given: Any = cv.coords
    if isinstance(given, str) and sample.table is not None and is_geometry(sample.table.get(given)):
        given = sample.table[given]
    if (shapes := geometry_of(sample, given)) is not None:
        return centroids(shapes, cv.buffer > 0)
    if given is None:
        return None
    if isinstance(given, list | tuple | pd.Index) and len(given) and all(isinstance(name, str) for name in given):
        columns = list(given)
    elif isinstance(given, pd.DataFrame):
        columns = [values for _, values in given.items()]
    elif not isinstance(given, str) and np.ndim(given) == 2:
        columns = list(np.asarray(given).T)
    else:
        columns = []
    if not 0 < len(columns) <= 3:
        raise InputTypeError(
            "`coords` must be a list of column names, such as ['x', 'y'], an array with a row for each row of the "
            "data and up to three columns, or a GeoSeries."
        )
    return np.column_stack([table.numbers_or_nan(sample.per_row(column, "coords"), "coords") for column in columns])


def read_blocks(cv: SpatialBlocks, sample: Sample, rows: Rows, neighbours: sparse.csr_array | None) -> Blocks:
    geography: Points | Neighbours
    if (points := _coordinates(cv, sample)) is not None:
        if len(lacking := sample.index[~np.isfinite(points).all(axis=1)]):
            raise InputError(f"SpatialBlocks needs every row's place, but these have none: {listing(lacking)}.")
        geography = Points(points[sample.order])
    elif neighbours is None:
        raise InputError("SpatialBlocks needs to know where the rows lie. Pass coords=['x', 'y'], or a GeoDataFrame.")
    else:
        geography = Neighbours(neighbours)
        if cv.buffer % 1 or (cv.buffer and not geography.has_steps):
            raise InputError(
                "Without coordinates, `buffer` is a whole number of steps between neighbours in a sparse matrix. For a "
                "distance, pass coords= or a GeoDataFrame."
            )
    blocks = Blocks(geography, geography.groups(rows, cv.k)[rows.unit], float(cv.buffer))
    if blocks.count < cv.k:
        raise InputError(f"SpatialBlocks asks for {cv.k} blocks, but the units lie at only {blocks.count} places.")
    if not blocks.can_train(rows):
        raise InputError(
            f"With buffer={cv.buffer:g} some block has no training rows. Use a smaller buffer, or more blocks."
        )
    if cv.buffer and all(len(train) + len(test) == len(rows) for train, test in blocks.splits(rows)):
        warn(
            f"buffer={cv.buffer:g} keeps no row out of any training set. It is in the units of the coordinates.",
            DataWarning,
        )
    return blocks
