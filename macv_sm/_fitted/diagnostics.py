"""What happened on the way to an average."""

from dataclasses import dataclass, fields
from typing import Any

import pandas as pd

from macv_sm._support import counted


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """``res.diagnostics``. Its members can also be read as ``diagnostics["name"]``.

    Attributes
    ----------
    rows_dropped : Index
        The labels of the rows with missing values.
    excluded : Series
        By candidate label, why it has no weight.
    doubtful : Series
        By candidate label, what is doubtful about one that was kept.
    units_unscored : Index
        The units that no candidate can predict, which are in the fits but not in the criterion.
    refitted : DataFrame
        The ``candidate`` and ``unit`` of each pair that the guard refitted exactly.
    refitted_share : float
        Those pairs as a share of all pairs.
    """

    rows_dropped: pd.Index
    excluded: pd.Series
    doubtful: pd.Series
    units_unscored: pd.Index
    refitted: pd.DataFrame
    refitted_share: float

    def keys(self) -> list[str]:
        return [field.name for field in fields(self)]

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __repr__(self) -> str:
        lines = [
            f"{counted(len(self.rows_dropped), 'row')} dropped for missing values",
            f"{counted(len(self.excluded), 'candidate')} excluded",
            *(f"  {label}: {reason}" for label, reason in self.excluded.head(10).items()),
            *(f"doubtful: {label}: {doubt}" for label, doubt in self.doubtful.head(10).items()),
            f"{counted(len(self.units_unscored), 'unit')} left out of the criterion",
            f"{counted(len(self.refitted), 'candidate-unit pair')} refitted by the guard ({self.refitted_share:.1%})",
        ]
        return "\n".join(lines)
