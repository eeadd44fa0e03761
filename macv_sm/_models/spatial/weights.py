"""Spatial weights in any form, as a sparse matrix in the order of the table's rows."""

import os
from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from macv_sm._support import Array, listing, quiet
from macv_sm._types import WeightMatrices, WeightMatrix
from macv_sm.exceptions import InputError, InputTypeError

if TYPE_CHECKING:
    from libpysal.weights import W


def named(w: WeightMatrices) -> dict[str, WeightMatrix | None]:
    if not isinstance(w, Mapping):
        if w is None:
            raise InputError("`w` is needed: a weight matrix, or a dict of named ones.")
        return {"W": w}
    if not w:
        raise InputError("`w` is empty. Give at least one weight matrix.")
    return {str(name): matrix for name, matrix in w.items()}


def _is_edge_list(given: WeightMatrix) -> bool:
    return isinstance(given, pd.DataFrame) and {"focal", "neighbor"} <= set(given.columns)


def _from_edges(
    focal: Iterable[Hashable], neighbour: Iterable[Hashable], values: ArrayLike, labels: pd.Index, name: str
) -> sparse.csr_array:
    rows, columns = _locate(labels, pd.Index(focal)), _locate(labels, pd.Index(neighbour))
    if (rows < 0).any() or (columns < 0).any():
        unknown = pd.Index(focal)[rows < 0].append(pd.Index(neighbour)[columns < 0]).unique()
        raise InputError(f"The weights {name!r} have ids that the table lacks: {listing(unknown)}.")
    if pd.Index(rows * len(labels) + columns).has_duplicates:
        raise InputError(f"The weights {name!r} list a pair of neighbours twice. Remove the repeats.")
    return sparse.csr_array((np.asarray(values, dtype=float), (rows, columns)), shape=(len(labels),) * 2)


def read(given: Any, name: str) -> tuple[sparse.csr_array, pd.Index | None, pd.Index | None]:
    """A private copy of the matrix, and the labels of its rows and columns if it has them."""
    if isinstance(given, str | os.PathLike):
        given = _read_file(os.fspath(given))
    if hasattr(given, "unique_ids") and hasattr(given, "adjacency"):  # a libpysal Graph
        labels, links = pd.Index(given.unique_ids), given.adjacency
        focal, neighbour = (links.index.get_level_values(level) for level in (0, 1))
        return _from_edges(focal, neighbour, links.to_numpy(), labels, name), labels, labels
    if hasattr(given, "id_order") and hasattr(given, "neighbors"):  # a libpysal W
        labels = pd.Index(given.id_order)
        focal = labels.repeat([len(given.neighbors[label]) for label in given.id_order])
        neighbour = [other for label in given.id_order for other in given.neighbors[label]]
        values = [value for label in given.id_order for value in given.weights[label]]
        return _from_edges(focal, neighbour, values, labels, name), labels, labels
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
    return sparse.csr_array(dense), given.index if labelled else None, given.columns if labelled else None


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


def _locate(labels: pd.Index, wanted: pd.Index) -> Array:
    """Positions in ``labels``, -1 if absent. Files hold ids as text, so 7 matches '7' and '007'."""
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


def _is_positions(labels: pd.Index) -> bool:
    return not labels.has_duplicates and bool((_locate(labels, pd.RangeIndex(len(labels))) >= 0).all())


def aligned(given: Any, name: str, index: pd.Index, ids: pd.Index | None) -> sparse.csr_array:
    """The square matrix for a table with this ``index``, and these ``ids`` if the user named them."""
    size, keys = len(index), index if ids is None else ids
    if _is_edge_list(given):
        if ids is None and _is_positions(index) and not index.is_monotonic_increasing:
            raise _ambiguous(name)
        values = given["weight"] if "weight" in given else np.ones(len(given))
        return checked(_from_edges(given["focal"], given["neighbor"], values, keys, name), name, square=True)
    matrix, labels, column_labels = read(given, name)
    if matrix.shape != (size, size):
        raise InputError(
            f"The weights {name!r} are {matrix.shape[0]} by {matrix.shape[1]}, but the table has {size} rows. "
            "Pass the whole table: rows with missing values leave the map by themselves."
        )
    if labels is not None and column_labels is not None and not labels.equals(column_labels):
        if ((columns := _locate(column_labels, labels)) < 0).any():
            raise InputError(f"The rows and columns of the weights {name!r} have different labels.")
        matrix = matrix[:, columns]
    if ids is not None and ids.has_duplicates:
        raise InputError(f"`ids` must be unique, but {listing(ids[ids.duplicated()])} repeat.")
    unit_ids = pd.RangeIndex(size) if labels is None else labels
    order = np.full(size, -1) if keys.has_duplicates else _locate(unit_ids, keys)
    if (order >= 0).all():
        if ids is None and _is_positions(unit_ids) and (order != np.arange(size)).any():
            raise _ambiguous(name)
        matrix = matrix[order][:, order]
    elif labels is not None and (
        ids is not None or not np.array_equal(_locate(unit_ids, pd.RangeIndex(size)), np.arange(size))
    ):
        raise InputError(
            f"The weights {name!r} have ids such as {listing(unit_ids, 3)}, which do not include the table's "
            f"{listing(keys[order < 0], 3)}. Pass ids= with the column that holds the weights' ids."
        )
    return checked(matrix, name, square=True)


def _ambiguous(name: str) -> InputError:
    return InputError(
        f"The weights {name!r} number their units 0 to n-1, and the table's index has those numbers in another "
        "order, so they could be labels or positions. Pass ids=data.index for labels (or a column of them), "
        "or ids=range(len(data)) for positions."
    )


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


def to_observed(
    given: WeightMatrix, name: str, new: pd.Index, observed: pd.Index, used: Array, total: int
) -> sparse.csr_array:
    """Weights from ``new`` units (rows) to the ``observed`` ones, which are rows ``used`` of ``total``."""
    matrix, labels, column_labels = read(given, name)
    if labels is not None and column_labels is not None:
        rows, columns = _locate(labels, new), _locate(column_labels, observed)
        if (rows < 0).any() or (columns < 0).any():
            absent = new[rows < 0].append(observed[columns < 0])
            raise InputError(
                f"The weights {name!r} must hold the new and the observed ids, but lack {listing(absent)}."
            )
        if labels.equals(column_labels) and np.isin(rows, columns).any():
            raise InputError("The new units must have ids (their index) other than those of the observed units.")
        matrix = matrix[rows][:, columns]
    elif matrix.shape == (len(new), total):
        matrix = matrix[:, used]
    elif matrix.shape != (len(new), len(observed)):
        raise InputError(
            f"The weights {name!r} must have a row for each of the {len(new)} new units and a column for each "
            f"of the {total} observed ones, but are {matrix.shape[0]} by {matrix.shape[1]}."
        )
    return checked(matrix, name, square=False)
