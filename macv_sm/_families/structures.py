"""Working correlations by name or as statsmodels objects."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from macv_sm._checks import choose
from macv_sm._core.candidates.candidate import Axis
from macv_sm._core.rows import Rows
from macv_sm._engine.estimating import correlations, patterns
from macv_sm._inputs.candidates import unique_labels
from macv_sm._support import Array, listing
from macv_sm._types import StructureOption
from macv_sm.exceptions import InputError, InputTypeError

if TYPE_CHECKING:
    from statsmodels.genmod.cov_struct import CovStruct


_BATCHED = {
    "independence": correlations.Correlation,
    "exchangeable": correlations.Exchangeable,
    "ar1": correlations.Autoregressive,
}
SYNONYMS = {"independent": "independence", "ar(1)": "ar1", "autoregressive": "ar1"}


@dataclass(frozen=True)
class Structure:
    """``kind`` is a key of the batched structures, 'fixed' for a given ``matrix`` by wave, or 'other'.

    ``visits`` number the waves; one that ``counts_visits`` ignores the units of time in that. Once it has been
    checked against the sample's times, ``unusable`` says what is wrong with them, if anything. Only then can an 'other'
    become 'unstructured' or 'stationary', which are batched too.
    """

    name: str
    kind: str
    template: "CovStruct" = None
    matrix: Array | None = None
    counts_visits: bool = False
    visits: Array | None = None
    unusable: str = ""

    @property
    def batched(self) -> bool:
        return self.kind != "other"

    @property
    def is_patterned(self) -> bool:
        return self.kind in ("unstructured", "stationary")

    def most_parts(self, rows: Rows) -> int:
        """A bound on the number of its correlations and scales."""
        if self.kind == "unstructured":
            times = len(np.unique(self.time(rows, None)))
            return min(times * (times + 1) // 2, len(rows) * int(rows.sizes.max()))
        return 1 + min(self.template.max_lag, len(rows)) if self.kind == "stationary" else 2

    def correlation(self, rows: Rows) -> correlations.Correlation:
        if self.kind == "unstructured":
            return patterns.unstructured(rows, self.time(rows, None))
        if self.kind == "stationary":
            times = rows.visit if self.template.grid else self.time(rows, None)
            return patterns.stationary(rows, times, self.template.max_lag, self.template.grid)
        if self.matrix is None:
            return _BATCHED[self.kind]()
        waves = rows.visit if rows.wave is None else rows.wave
        kinds: dict[bytes, int] = {}
        kind = [kinds.setdefault(visits.tobytes(), len(kinds)) for visits in np.split(waves, rows.starts[1:-1])]
        seen: list[Array] = [np.frombuffer(pattern, dtype=waves.dtype) for pattern in kinds]
        return correlations.HeldCorrelation(
            [np.linalg.inv(self.matrix[np.ix_(visits, visits)]) for visits in seen], np.array(kind)
        )

    def build(self) -> "CovStruct":
        """A fresh statsmodels object: fitting changes one."""
        from statsmodels.genmod import cov_struct

        if self.matrix is not None:
            from macv_sm._families.fixed import FixedCorrelation

            return FixedCorrelation(pd.DataFrame(self.matrix))
        if self.template is not None:
            return copy.deepcopy(self.template)
        if self.kind == "ar1":
            return cov_struct.Autoregressive(absolute_distance, grid=True)  # its own distance does not pickle
        return cov_struct.Exchangeable() if self.kind == "exchangeable" else cov_struct.Independence()

    def time(self, rows: Rows, positions: Array | None) -> Array:
        """What statsmodels gets as ``time``: wave numbers where they index a matrix, else the times."""
        if rows.wave is None:
            return rows.visit
        if self.visits is not None:
            return self.visits[rows.wave]
        by_number = self.matrix is not None or type(self.template).__name__ == "Unstructured"
        return rows.wave if by_number or positions is None else positions[rows.wave]

    def on_waves(self, waves: pd.Index | None, rows: Rows) -> "Structure":
        """A fixed correlation with its matrix arranged for this sample's waves."""
        if self.kind != "fixed":
            return self
        corr = self.template.corr
        if waves is None and (rows.sizes != len(corr)).any():
            raise InputError(
                f"The fixed correlation covers {len(corr)} visits, but not every subject has that many. "
                "Pass time= so that rows can be matched to visits."
            )
        places = np.arange(len(corr)) if waves is None else corr.index.get_indexer(waves)
        if waves is not None and (places < 0).any():
            raise InputError(f"The fixed correlation has no entry for the time {listing(waves[places < 0])}.")
        return Structure(self.name, self.kind, None, corr.to_numpy()[np.ix_(places, places)])


INDEPENDENCE = Structure("independence", "independence")


def read_structures(items: list[StructureOption]) -> list[Structure]:
    structures = [_read_one(item) for item in items]
    names = unique_labels([structure.name for structure in structures])
    return [replace(structure, name=name) for name, structure in zip(names, structures)]


def structure_axis(structures: Iterable[Structure]) -> Axis:
    return Axis("cov_struct", tuple(structure.name for structure in structures))


def absolute_distance(first: Array, second: Array) -> float:
    return float(np.abs(first - second).sum())


def unfitted(structure: "CovStruct") -> "CovStruct":
    """A private, picklable copy of a statsmodels structure, free of any model that it was fitted to."""
    template = copy.copy(structure)
    vars(template).pop("model", None)
    template.cov_adjust = []
    if type(template).__name__ == "Autoregressive":
        template.designx, template.dep_params = None, 0.0
        if getattr(template.dist_func, "__module__", "").startswith("statsmodels."):
            template.dist_func = absolute_distance
    return copy.deepcopy(template)


def _read_one(item: StructureOption) -> Structure:
    if isinstance(item, str):
        key = item.strip().lower()
        key = choose(SYNONYMS.get(key, key), [*_BATCHED, "unstructured", "stationary"], "cov_struct")
        if key in _BATCHED:
            return Structure(key, key)
    from statsmodels.genmod import cov_struct

    from macv_sm._families.fixed import FixedCorrelation

    if isinstance(item, str):
        template = cov_struct.Unstructured() if key == "unstructured" else cov_struct.Stationary(1, grid=False)
        return Structure(key, "other", template, counts_visits=True)
    if isinstance(item, type):
        raise InputTypeError(f"`cov_struct` must be an instance: write {item.__name__}().")
    if not isinstance(item, cov_struct.CovStruct):
        raise InputTypeError(f"`cov_struct` must hold names or statsmodels structures, not {item!r}.")
    name = type(item).__name__.lower()
    if type(item) in (cov_struct.Independence, cov_struct.Exchangeable):
        return Structure(name, name)
    if type(item) is cov_struct.Autoregressive and item.grid:
        return Structure("ar1", "ar1")
    if type(item) is FixedCorrelation:
        return Structure("fixed", "fixed", FixedCorrelation(item.corr))
    return Structure(name, "other", unfitted(item), counts_visits=isinstance(item, cov_struct.Unstructured))
