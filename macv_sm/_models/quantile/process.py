"""``QuantileProcess``: one average per level."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from macv_sm._checks import checks_keywords
from macv_sm._inputs.options import CovType
from macv_sm._results.model_average import ModelAverage, record_of
from macv_sm._storage.averages import save
from macv_sm._types import Clusters, Column, FilePath, Table
from macv_sm._weights.regularized import ByCandidate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


class QuantileProcess(Mapping[float, ModelAverage]):
    """What :func:`quantile_process` returns. ``process[0.5]`` is the :class:`ModelAverage` at that level."""

    def __init__(self, averages: dict[float, ModelAverage]) -> None:
        self._averages = dict(sorted(averages.items()))

    def __getitem__(self, q: float) -> ModelAverage:
        for level, average in self._averages.items():
            if isinstance(q, float | np.floating) and abs(level - q) < 1e-9:  # 0.1 + 0.2 finds 0.3
                return average
        raise KeyError(f"{q!r} is not one of the levels {list(self._averages)}.")

    def __iter__(self) -> Iterator[float]:
        return iter(self._averages)

    def __len__(self) -> int:
        return len(self._averages)

    def __repr__(self) -> str:
        return f"<QuantileProcess at {', '.join(f'{q:g}' for q in self)}>"

    @property
    def qs(self) -> list[float]:
        """The levels, ascending."""
        return list(self._averages)

    def _by_level(self, name: str) -> pd.DataFrame:
        table = pd.DataFrame({q: getattr(average, name) for q, average in self._averages.items()})
        return (table if name == "bse" else table.fillna(0.0)).rename_axis(columns="q")

    @property
    def params(self) -> pd.DataFrame:
        """Averaged coefficients by level."""
        return self._by_level("params")

    @property
    def bse(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._by_level("bse")

    @property
    def weights(self) -> pd.DataFrame:
        """Candidates' weights by level."""
        return self._by_level("weights")

    @property
    def importance(self) -> pd.DataFrame:
        """Terms' summed weights by level."""
        return self._by_level("importance")

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """:meth:`predict` for the rows used."""
        return self.predict()

    def predict(self, newdata: Table | None = None, *, rearrange: bool = True) -> pd.DataFrame:
        """Rows by levels. Each row is sorted, so that quantiles never cross, unless ``rearrange`` is False."""
        columns = [average.predict(newdata) for average in self._averages.values()]
        values = np.column_stack(columns)
        return pd.DataFrame(
            np.sort(values, axis=1) if rearrange else values, columns[0].index, pd.Index(self.qs, name="q")
        )

    @checks_keywords
    def get_robustcov_results(
        self, cov_type: CovType | None = None, *, cluster: Clusters | None = None, strata: Column | None = None
    ) -> QuantileProcess:
        """The same averages with other standard errors, as in ``ModelAverage.get_robustcov_results``."""
        return QuantileProcess(
            {q: average.get_robustcov_results(cov_type, cluster=cluster, strata=strata) for q, average in self.items()}
        )

    @checks_keywords
    def reweight(
        self, method: str | ByCandidate, *, strength: float = 1.0, prior: ByCandidate | None = None
    ) -> QuantileProcess:
        """The same fits under other weights at each level, as in ``ModelAverage.reweight``."""
        return QuantileProcess(
            {q: average.reweight(method, strength=strength, prior=prior) for q, average in self.items()}
        )

    @checks_keywords
    def summary(self) -> Summary:
        """The averaged coefficients by level, with standard errors in brackets."""
        from macv_sm._reports.summary import summarise_process

        return summarise_process([record_of(average) for average in self.values()], self.params, self.bse)

    def plot(self, name: str | None = None, *, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """The coefficient ``name`` against the level, with its interval; by default, a panel for each."""
        from macv_sm._reports import plots

        tables = pd.concat({q: average.to_frame(alpha) for q, average in self.items()})
        return plots.quantile_process(tables, name, alpha, ax)

    def save(self, path: FilePath) -> None:
        """Write all levels to one file, which :func:`load` opens."""
        save([record_of(average) for average in self.values()], path, "process")
