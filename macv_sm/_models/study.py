"""A study joins an estimator's arrays to the user's names, rows and statsmodels objects."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from macv_sm._core.estimator import Candidate, Estimator
from macv_sm._core.pipeline import Recipe, crossed
from macv_sm._core.rows import Rows
from macv_sm._inputs import table
from macv_sm._inputs.candidates import subset_side
from macv_sm._inputs.expressions import names_in
from macv_sm._inputs.options import Options, read_splits
from macv_sm._inputs.prepared import Prepared, total_offset
from macv_sm._inputs.sample import Sample
from macv_sm._support import Array, counted, same_columns
from macv_sm._weights.resolve import resolve_loss
from macv_sm.exceptions import InputError, InputTypeError, UnavailableError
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


def labels_for(sides: Sequence[str], variants: Sequence[str], several: bool) -> list[str]:
    return [f"{side} | {variant}" if several and variant else side for side, variant in zip(sides, variants)]


class FormulaStudy(Study):
    """A study whose candidates are subsets of a formula's terms."""

    def __init__(self, prepared: Prepared, options: Options, settings: dict[str, Any]) -> None:
        self.prepared, self.options, self.settings = prepared, options, settings
        self.sample, self.response_name = prepared.sample, prepared.response.name

    def candidate_plan(self) -> tuple[list[Candidate] | None, Any, str]:
        space, subsets = self.prepared.space, self.prepared.subsets
        return (
            None if subsets is None else crossed(space, subsets, self.estimator),
            space,
            self.prepared.strategy,
        )

    def variant_of(self, candidate: Candidate) -> str:
        return self.variant_names[candidate.variant]

    def describe(self, candidates: Sequence[Candidate]) -> dict[str, list[Any]]:
        sides = [subset_side(self.prepared.space, candidate.terms) for candidate in candidates]
        variants = [self.variant_of(candidate) for candidate in candidates]
        columns = {
            "label": labels_for(sides, variants, len(self.variant_names) > 1),
            "formula": [f"{self.response_name} ~ {side}" for side in sides],
        }
        return {**columns, self.variant_column: variants} if any(self.variant_names) else columns

    def term_table(self, candidates: Sequence[Candidate]) -> tuple[list[str], Array]:
        written = [":".join(term) for term in self.prepared.space.written]
        position = {name: at for at, name in enumerate(dict.fromkeys(written[1:]))}
        holds = np.zeros((len(candidates), len(position)), dtype=bool)
        for row, candidate in enumerate(candidates):
            holds[row, [position[written[at]] for at in candidate.terms if at]] = True
        return list(position), holds

    def term_columns(self, candidate: Candidate) -> dict[str, list[int]]:
        space = self.prepared.space
        owners = {frozenset(space.terms[at]): ":".join(space.written[at]) for at in candidate.terms if at}
        columns: dict[str, list[int]] = {}
        for block in space.blocks(candidate.terms):
            if owner := owners.get(frozenset(code for code, _ in block)):
                columns.setdefault(owner, []).extend(space.places[block])
        return columns

    @property
    def param_names(self) -> list[str]:
        return [*self.prepared.design.names, *self.estimator.extra_names]

    def to_params(self, coef: Array) -> Array:
        shift = self.prepared.design.shift
        params = coef.copy()
        if shift.any():
            params[..., 0] -= coef[..., : len(shift)] @ shift
        return params

    def notes(self) -> list[str]:
        response = self.prepared.response
        return [f"The event (coded 1) is {response.name} = {response.event}."] if response.event else []

    def group_lines(self) -> list[tuple[str, str]]:
        if not self.sample.grouped:
            return []
        sizes = self.prepared.rows.sizes
        span = f"{sizes.min()} to {sizes.max()}" if sizes.min() < sizes.max() else str(sizes.max())
        return [("No. subjects", f"{len(sizes):,}"), ("Rows per subject", span)]

    def for_new_rows(self, newdata: Any, extras: dict[str, Any]) -> tuple[Estimator, pd.Index]:
        frame = table.as_frame(newdata, "newdata")
        return replace(self.estimator, rows=self.new_rows(frame, extras)), frame.index.copy()

    def new_rows(self, frame: pd.DataFrame, extras: dict[str, Any]) -> Rows:
        needed = [name for name in ("offset", "exposure") if name in self.sample.extras]
        for name in extras.keys() - needed:
            raise InputTypeError(f"This average was fitted without `{name}`, so predictions cannot use one.")
        values: dict[str, Array] = {}
        for name in needed:
            given = extras.get(name, self.sample.extra_names.get(name))
            if given is None or (name not in extras and not table.has_column(frame, given)):
                where = "" if given is None else f"add the column {given!r} to the new data, or "
                raise InputError(f"The average was fitted with an {name}: {where}pass {name}= to predict.")
            if isinstance(given, int | float):
                given = np.full(len(frame), given)
            values[name] = table.numbers_or_nan(table.column_or_array(frame, given, name), name)
        bank, offset = self.prepared.design.new_rows(frame), total_offset(values, self.sample.extra_names)
        return Rows(np.full(len(frame), np.nan), bank, np.arange(len(frame)), self.prepared.rows.magnitude, offset)

    def variables(self) -> dict[str, tuple[pd.Series, bool]]:
        design = self.prepared.design
        categorical = {name for code in design.categorical for name in names_in(code)[0]}
        return {name: (values, name in categorical) for name, values in design.columns.items()}

    def with_variable(self, name: str, values: pd.Series, *, discrete: bool) -> Estimator:
        bank = self.prepared.design.with_column(name, values, hold_levels=not discrete)
        return replace(self.estimator, rows=replace(self.estimator.rows, x=bank[self.order]))

    def statsmodels_model(self, model_class: Any, candidate: Candidate, **keywords: Any) -> Any:
        return statsmodels_model(self.prepared, model_class, candidate, self.estimator.rows.y, **keywords)

    def own_params(self, candidate: Candidate, coef: Array) -> Array:
        return self.to_params(coef)[list(candidate.columns)]


def statsmodels_model(prepared: Prepared, model_class: Any, candidate: Candidate, y: Array, **keywords: Any) -> Any:
    """``model_class`` built from the candidate's formula, on the sample in subject order.

    Where statsmodels cannot evaluate the formula (a column called C beside C()), it gets the columns.
    """
    from patsy import EvalEnvironment, PatsyError

    sample, response, columns = prepared.sample, prepared.response, list(candidate.columns)
    frame = sample.frame().iloc[sample.order].set_axis(sample.index[sample.order])
    left = response.name
    if response.event or response.trials is not None or y is not prepared.rows.y:
        reusable = left.isidentifier() and left not in prepared.design.columns and y is prepared.rows.y
        left = left if reusable else "response_"
        frame[left] = y
    names = [prepared.design.names[at] for at in columns]
    design = prepared.rows.x[:, columns] + prepared.design.shift[columns]
    formula = f"{left} ~ {subset_side(prepared.space, candidate.terms)}"
    with contextlib.suppress(PatsyError, RecursionError):
        scope = EvalEnvironment([{"np": np, **sample.namespace}])
        model = model_class.from_formula(formula, data=frame, eval_env=scope, **keywords)
        same_design = model.exog_names == names and same_columns(model.exog, design)
        if same_design and same_columns(model.endog, y):
            return model
    return model_class(
        pd.Series(y, frame.index, name=response.name), pd.DataFrame(design, frame.index, names), **keywords
    )


def binary_response_note(y: Array) -> list[str]:
    if not np.isin(y, (0, 1)).all():
        return []
    return ["The response is 0/1 and the model is Gaussian. For a logistic model use family='binomial'."]


def dropped_note(sample: Sample) -> list[str]:
    return [f"{counted(len(sample.dropped), 'row')} with missing values dropped."] if len(sample.dropped) else []
