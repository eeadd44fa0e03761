"""Spatial weights in any form, as a sparse matrix with the labels of its units."""

import os
from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from macv_sm._core.memory import spare_after
from macv_sm._process import quiet
from macv_sm._support import Array, listing, warn
from macv_sm._types import WeightMatrices, WeightMatrix
from macv_sm.exceptions import DataWarning, InputError, InputTypeError

if TYPE_CHECKING:
    from libpysal.weights import W

# A z statistic of this size is taken as proof.
_CLEAR_EVIDENCE = 3.0
FEWER_LINKS = "Give each unit fewer neighbours, as with a distance band"


def named(w: WeightMatrices) -> dict[str, WeightMatrix | None]:
    if not isinstance(w, Mapping):
        if w is None:
            raise InputError("`w` is needed: a weight matrix, or a dict of named ones.")
        return {"W": w}
    if not w:
        raise InputError("`w` is empty. Give at least one weight matrix.")
    return {str(name): matrix for name, matrix in w.items()}


def is_file(given: WeightMatrix) -> bool:
    return isinstance(given, str | os.PathLike)


def is_edge_list(given: WeightMatrix) -> bool:
    return isinstance(given, pd.DataFrame) and {"focal", "neighbor"} <= set(given.columns)


def from_edges(
    focal: Iterable[Hashable], neighbour: Iterable[Hashable], values: ArrayLike, labels: pd.Index, name: str
) -> sparse.csr_array:
    rows, columns = locate(labels, pd.Index(focal)), locate(labels, pd.Index(neighbour))
    if (rows < 0).any() or (columns < 0).any():
        unknown = pd.Index(focal)[rows < 0].append(pd.Index(neighbour)[columns < 0]).unique()
        raise InputError(f"The weights {name!r} have ids that the table lacks: {listing(unknown)}.")
    if pd.Index(rows * len(labels) + columns).has_duplicates:
        raise InputError(f"The weights {name!r} list a pair of neighbours twice. Remove the repeats.")
    return sparse.csr_array((np.asarray(values, dtype=float), (rows, columns)), shape=(len(labels),) * 2)


def read(given: Any, name: str) -> tuple[sparse.csr_array, pd.Index | None, pd.Index | None]:
    """Return a private copy of the matrix, and the labels of its rows and columns if it has them."""
    if is_file(given):
        matrix, labels, _ = read(_read_file(os.fspath(given)), name)
        if os.fspath(given).lower().endswith(".gwt"):
            _refuse_distances(matrix, os.fspath(given))
        return matrix, labels, labels
    if hasattr(given, "unique_ids") and hasattr(given, "adjacency"):  # a libpysal Graph
        labels, links = pd.Index(given.unique_ids), given.adjacency
        focal, neighbour = (links.index.get_level_values(level) for level in (0, 1))
        return from_edges(focal, neighbour, links.to_numpy(), labels, name), labels, labels
    if hasattr(given, "id_order") and hasattr(given, "neighbors"):  # a libpysal W
        labels = pd.Index(given.id_order)
        focal = labels.repeat([len(given.neighbors[label]) for label in given.id_order])
        neighbour = [other for label in given.id_order for other in given.neighbors[label]]
        values = [value for label in given.id_order for value in given.weights[label]]
        return from_edges(focal, neighbour, values, labels, name), labels, labels
    try:
        if sparse.issparse(given):
            return sparse.csr_array(given, dtype=float, copy=True), None, None
        dense = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        dense = np.zeros(())
    if dense.ndim != 2:
        raise InputTypeError(
            f"The weights {name!r} must be a libpysal Graph or W, a sparse or dense matrix, a table with "
            f"'focal' and 'neighbor' columns, or a GAL or GWT path, not {type(given).__name__}."
        )
    labelled = isinstance(given, pd.DataFrame)
    spare_after(dense.size / 4 + 6 * np.count_nonzero(dense), f"Reading the weights {name!r}", FEWER_LINKS)
    return _compressed(dense), given.index if labelled else None, given.columns if labelled else None


def _compressed(dense: Array) -> sparse.csr_array:
    """Return the sparse form without listing all coordinates, which takes most of SciPy's time if few entries are 0."""
    is_link = dense != 0
    kind = np.int32 if dense.size < 2**31 else np.int64
    columns = np.broadcast_to(np.arange(dense.shape[1], dtype=kind), dense.shape)[is_link]
    starts = np.append(0, np.cumsum(is_link.sum(axis=1))).astype(kind)
    return sparse.csr_array((dense[is_link], columns, starts), shape=dense.shape)


def _read_file(path: str) -> "W":
    if not path.lower().endswith((".gal", ".gwt")) or not os.path.isfile(path):
        raise InputError(f"{path!r} is not an existing GAL or GWT file.")
    try:
        import libpysal
    except ImportError:
        raise InputError("Reading a GAL or GWT file needs libpysal: install the 'spatial' extra.") from None
    try:
        with quiet():
            reader = libpysal.io.open(path)
            try:
                return reader.read()
            finally:
                reader.close()
    except Exception as error:
        raise InputError(f"Cannot read the weights in {path!r}: {error}") from error


def header_of(path: str) -> tuple[int | None, str]:
    """Return the number of units that a file declares, and the column that holds their ids, or ''."""
    with open(path, errors="replace") as stream:
        words = stream.readline().split()
    count = words[len(words) > 1]
    return int(count) if count.isdecimal() else None, words[-1] if len(words) >= 4 else ""


def _refuse_distances(matrix: sparse.csr_array, path: str) -> None:
    """GeoDa writes distances in a GWT file. Values that are all equal, or that sum to 1 in each row, are not distances.

    Other values are judged by the map itself: the closer two units are, the more neighbours they share. Where that
    shows nothing, as when every unit is a neighbour of every other, the values are taken as weights, with a warning.
    """
    sums = row_sums(matrix)
    if not matrix.nnz or np.ptp(matrix.data) == 0 or np.allclose(sums[sums != 0], 1, atol=1e-3):
        return
    name, evidence = os.path.basename(path), _evidence_of_closeness(matrix)
    remedy = (
        "pass w = libpysal.io.open(path).read() after setting w.transform = 'b', which makes neighbours equal. If they "
        "are weights, pass that w as it is."
    )
    if evidence < -_CLEAR_EVIDENCE:
        raise InputError(
            f"The third column of {name!r} is largest for the farthest neighbours, which would then count most. GeoDa "
            f"writes distances there. If so, {remedy}"
        )
    if evidence < _CLEAR_EVIDENCE:
        warn(
            f"The third column of {name!r} is used as the weights. GeoDa writes distances there, and then the farthest "
            f"neighbours count most. If so, {remedy}",
            DataWarning,
        )


def _evidence_of_closeness(matrix: sparse.csr_array) -> float:
    """Return the z statistic of the rank correlation, within rows, of links' values and their shared neighbours."""
    links = matrix.tocoo()
    pattern = sparse.csr_array((np.ones(links.nnz), (links.row, links.col)), shape=matrix.shape)
    shared = np.ravel(sparse.csr_matrix(pattern @ pattern.T)[links.row, links.col])
    table = pd.DataFrame({"value": links.data, "shared": shared})
    ranks = table.groupby(links.row).rank()
    value, common = (ranks - ranks.groupby(links.row).transform("mean")).to_numpy().T
    # Under no correlation the products have mean 0. Each link may be listed from both of its ends.
    products = value * common
    return float(products.sum() / np.sqrt(2 * products @ products)) if products.any() else 0.0


def row_sums(matrix: sparse.csr_array) -> Array:
    return np.asarray(matrix.sum(axis=1)).ravel()


def with_row_sums(matrix: sparse.csr_array, wanted: Array | float) -> sparse.csr_array:
    """Return a copy whose rows are scaled to those sums. An empty row stays empty."""
    sums, counts = row_sums(matrix), np.diff(matrix.indptr)
    values = np.repeat(np.divide(sums, wanted, out=np.ones(len(sums)), where=counts > 0), counts)
    np.divide(matrix.data, values, out=values)
    return sparse.csr_array((values, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def column_squares(matrix: sparse.csr_array) -> Array:
    return np.ones(matrix.shape[0]) @ sparse.csr_array((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape)


def among(matrix: sparse.csr_array, units: Array) -> sparse.csr_array:
    """Return the links between those units, in their order."""
    return matrix if np.array_equal(units, np.arange(matrix.shape[0])) else matrix[units][:, units]


def locate(labels: pd.Index, wanted: pd.Index) -> Array:
    """Return positions in ``labels``, -1 if absent. Files hold ids as text, so 7 matches '7' and '007'."""
    if labels.has_duplicates:
        raise InputError(f"Unit ids must be unique, but {listing(labels[labels.duplicated()])} repeat.")
    found = labels.get_indexer(wanted)
    if len(found) and (found < 0).all():
        one_is_numeric = labels.dtype.kind in "iuf" or wanted.dtype.kind in "iuf"
        texts = [index.map(partial(_as_text, unpadded=one_is_numeric)) for index in (labels, wanted)]
        if not texts[0].has_duplicates:
            return texts[0].get_indexer(texts[1])
    return found


def _as_text(label: Hashable, unpadded: bool) -> str:
    text = str(int(label) if isinstance(label, float) and label.is_integer() else label)
    return str(int(text)) if unpadded and text.isdecimal() else text


def checked(matrix: sparse.csr_array, name: str, *, square: bool) -> sparse.csr_array:
    matrix = sparse.csr_array(matrix)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise InputError(f"The weights {name!r} have NaN or infinite entries. Set non-neighbours to 0.")
    if (matrix.data < 0).any():
        raise InputError(f"The weights {name!r} have a negative entry, {matrix.data.min():g}. They must be at least 0.")
    if square and matrix.diagonal().any():
        raise InputError(
            f"The weights {name!r} have a non-zero diagonal, first in row {np.flatnonzero(matrix.diagonal())[0]}. "
            "A unit cannot be its own neighbour: set the diagonal to 0."
        )
    return matrix
