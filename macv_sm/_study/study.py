"""What every family's study provides, and the recipe that follows from its options."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from macv_sm._core.candidates import Candidate
from macv_sm._core.estimator import Estimator
from macv_sm._core.pipeline import Recipe
from macv_sm._inputs.options import Options, read_splits
from macv_sm._inputs.sample import Sample
from macv_sm._support import Array
from macv_sm._weights.resolve import resolve_loss
from macv_sm.exceptions import UnavailableError
from macv_sm.losses import Squared


class Study(ABC):
    """``order[k]`` is the position in ``index`` of the estimator's row k.

    A subclass is built from (source, options, settings), which is also how a saved one is restored.
    """

    kind: ClassVar[str]
    title: ClassVar[str]
    variant_column: ClassVar[str] = ""
    covariance_name: str = "robust"
    default_loss: Any = Squared()
    continuous: bool = True
    no_params_because: str = ""

    settings: dict[str, Any]
    options: Options
    sample: Sample
    estimator: Estimator
    response_name: str
    variant_names: Sequence[str] = ("",)

    @property
    def index(self) -> pd.Index:
        return self.sample.index

    @property
    def order(self) -> Array:
        return self.sample.order

    @property
    def unit_labels(self) -> pd.Index:
        return self.sample.units.labels

    @property
    def unit_word(self) -> str:
        return "subject" if self.sample.grouped else "row"

    def in_callers_order(self, values: Array) -> Array:
        """Along the last axis."""
        result = np.empty_like(values)
        result[..., self.order] = values
        return result

    def robust_keywords(self, by_row: str) -> dict[str, Any]:
        """statsmodels' ``fit`` keywords for the covariance that the average uses."""
        if self.sample.grouped:
            return {"cov_type": "cluster", "cov_kwds": {"groups": self.estimator.rows.unit}}
        return {"cov_type": by_row}

    def recipe(self) -> Recipe:
        options = self.options
        scheme: Any = options.cv
        if isinstance(scheme, str):
            scheme = "exact" if scheme == "exact" or self.is_exact() else "seal" if options.guard else "plain"
        elif isinstance(scheme, int | np.integer):
            scheme = int(scheme)
        else:
            place = np.full(len(self.sample.index) + len(self.sample.dropped), -1)
            place[self.sample.positions[self.sample.order]] = np.arange(len(self.sample.index))
            scheme = self.translate_splits(read_splits(scheme, place))
        loss = resolve_loss(options.loss, self.estimator.rows.y, self.default_loss)
        return Recipe(*self.candidate_plan(), scheme, loss, options.seed, options.max_candidates, options.max_memory)

    def is_exact(self) -> bool:
        """Whether the equations are linear, so that SEAL and the exact closed form are one."""
        return False

    def translate_splits(self, splits: list[tuple[Array, Array]]) -> list[tuple[Array, Array]]:
        """From the sample's sorted rows to the estimator's."""
        return splits

    @abstractmethod
    def candidate_plan(self) -> tuple[list[Candidate] | None, Any, str]:
        """The candidates (None if the data choose), their term space, and the strategy's name."""

    @abstractmethod
    def describe(self, candidates: Sequence[Candidate]) -> dict[str, list[Any]]:
        """Columns of the candidates' table: 'label' first."""

    @abstractmethod
    def term_table(self, candidates: Sequence[Candidate]) -> tuple[list[str], Array]:
        """Term names, and which candidates (rows) hold each."""

    @property
    @abstractmethod
    def param_names(self) -> list[str]: ...

    def to_params(self, coef: Array) -> Array:
        """Coefficients in the user's terms, along the last axis."""
        return coef

    def term_columns(self, candidate: Candidate) -> dict[str, list[int]]:
        """The parameters that belong to each of the candidate's terms."""
        return {self.param_names[at]: [at] for at in candidate.columns}

    @abstractmethod
    def setup(self) -> list[tuple[str, str]]:
        """Lines for the top of the summary."""

    def notes(self) -> list[str]:
        return []

    def for_new_rows(self, newdata: Any, extras: dict[str, Any]) -> tuple[Estimator, pd.Index]:
        raise UnavailableError(f"{self.title} does not predict new rows.")

    def variables(self) -> dict[str, tuple[pd.Series, bool]]:
        """Each explanatory variable, and whether it enters through a categorical factor."""
        raise UnavailableError(f"{self.title} has no explanatory variables to vary.")

    def with_variable(self, name: str, values: pd.Series, *, discrete: bool) -> Estimator:
        raise NotImplementedError

    @abstractmethod
    def results_of(self, candidate: Candidate, coef: Array) -> Any:
        """The candidate as a statsmodels results object."""
