"""What every family's study provides, and the recipe that follows from its options."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Generic, Literal, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.cases import is_cheap_to_refit
from macv_sm._core.estimator import Estimator, Weighted
from macv_sm._core.information import Dispersion
from macv_sm._core.leave_out import Scored
from macv_sm._core.pipeline import CandidateSet, Recipe
from macv_sm._core.rows import Rows
from macv_sm._core.scales import MeanLink
from macv_sm._core.schemes.blocks import Blocks
from macv_sm._core.schemes.scheme import Folds, GivenSplits, LeaveUnitOut, Rolling, Scheme, Split
from macv_sm._inputs.cv.places import SpatialBlocks, read_blocks
from macv_sm._inputs.cv.splits import RollingOrigin, read_splits, times_of_splits
from macv_sm._inputs.formula.design import Design
from macv_sm._inputs.options import CovType, Options
from macv_sm._inputs.prepared import Source
from macv_sm._inputs.sample.changes import Changed, Offset
from macv_sm._inputs.sample.clusters import (
    BLOCKS,
    Clustering,
    Errors,
    cluster_columns,
    name_of_column,
    read_clustering,
    split_unit,
)
from macv_sm._inputs.sample.sample import Sample
from macv_sm._inputs.sample.survey import sampling_units, stratified
from macv_sm._inputs.tables.cells import CLUSTER_KEYS, SAMPLED, STRATA
from macv_sm._study.report_text import Description, ReportText
from macv_sm._study.widest import Widest
from macv_sm._support import Array, plain
from macv_sm._types import Clusters, NamedLoss, PerRow, Results, Table
from macv_sm._weights.resolve import resolve_loss
from macv_sm.exceptions import InputError, UnavailableError
from macv_sm.losses import Check, Squared

Outcome: TypeAlias = Literal["mean", "count", "risk", "quantile", "nominal", "ordinal", "survival", "choice"]
"""What is predicted, which decides the measures of performance."""

Settings = TypeVar("Settings")
"""A frozen dataclass of the arguments that only one family takes."""


class Study(ABC, Generic[Settings]):
    """An estimator, joined to the user's names and rows.

    ``order[k]`` is the position in ``index`` of the estimator's row k.

    A subclass is built from (source, options, settings), which is also how a saved one is restored.
    ``kind`` names it in saved files. ``levels`` labels the columns of a prediction that has several.
    ``target_keywords`` are those by which the user says what to predict, if a family offers a choice.
    Where ``rows_compete``, a row's prediction depends on the others of its unit.
    """

    kind: ClassVar[str]
    title: str
    settings_class: ClassVar[type]
    default_loss: NamedLoss = Squared()
    continuous: bool = True
    no_params_because: str = ""
    no_mean_errors_because: str = ""
    can_forecast: ClassVar[bool] = True
    rows_compete: ClassVar[bool] = False
    levels: pd.Index | None = None
    target_keywords: ClassVar[tuple[str, ...]] = ()

    settings: Settings
    options: Options
    sample: Sample
    estimator: Estimator
    response_name: str

    @abstractmethod
    def __init__(self, source: Source, options: Options, settings: Settings) -> None: ...

    @property
    def index(self) -> pd.Index:
        return self.sample.index

    @property
    def order(self) -> Array:
        return self.sample.order

    @property
    def predicted_name(self) -> str:
        """The name of what a prediction is the mean of, for an axis or a title."""
        return self.response_name

    @property
    def unit_labels(self) -> pd.Index:
        return self.sample.units.labels

    @property
    def unit_word(self) -> str:
        if self.sample.clusters_are_units:
            return "cluster"
        return "subject" if self.sample.grouped else "row" if self.sample.frequencies is None else "case"

    @property
    def table_labels(self) -> pd.Index:
        """The labels of the caller's rows that are in use, by which results are given."""
        return self.index[self.sample.table_rows] if self.sample.frequencies else self.index.copy()

    def labels_of_rows(self, rows: Array) -> pd.Index:
        """Return the labels of some of the estimator's rows, in the caller's order.

        The cases of one row share one label.
        """
        rows = np.sort(self.order[rows])
        return self.index[rows[np.unique(self.sample.in_table(self.sample.positions[rows]), return_index=True)[1]]]

    def labels_of_units(self, units: Array) -> pd.Index:
        """Return the labels of these units, each of them once."""
        if self.sample.frequencies is None or self.sample.grouped:
            return self.unit_labels[np.unique(units)]
        return self.labels_of_rows(units)

    @property
    def mean_range(self) -> tuple[float, float]:
        return -np.inf, np.inf

    @property
    def deviance(self) -> NamedLoss:
        """The loss whose curvature gives the variance function. It is squared error where there is none."""
        return self.default_loss

    @property
    def mean_link(self) -> MeanLink | None:
        """The link on whose scale a mean's interval is built. Without one, its range gives the scale."""
        return None

    @property
    def observed(self) -> Rows:
        """The rows with their responses and weights as they were read, in the estimator's order."""
        return self.estimator.rows

    @property
    def response_codes(self) -> tuple[str, ...]:
        """The left side of the formula, by which new rows' responses are read."""
        raise UnavailableError("These models have no formula by which to read new responses. Leave out `newdata`.")

    @property
    def outcome(self) -> Outcome:
        """A proportion is a risk only where its weights are numbers of trials."""
        y, weights = self.observed.y, self.observed.weights
        if isinstance(self.default_loss, Check):
            return "quantile"
        if self.mean_range == (0, 1):
            counts = y if weights is None or np.isin(y, (0, 1)).all() else np.append(y * weights, weights)
            return "risk" if np.allclose(counts, counts.round(), rtol=1e-6, atol=0) else "mean"
        return "count" if self.mean_range == (0, np.inf) and not self.continuous else "mean"

    def aimed(self, with_errors: bool, **target: Any) -> Self:
        """Return the study that predicts what its ``target_keywords`` ask for.

        Its estimator may have further parameters for the errors of that, which are 0 at every estimate.
        """
        return self

    @property
    def weights_in_means(self) -> Array:
        """The weight of each of the estimator's rows in a mean of predictions or of effects."""
        return self.estimator.rows.weights_or_ones

    def in_callers_order(self, values: Array) -> Array:
        """Return the values with their last axis moved from the estimator's row order to the caller's."""
        result = np.empty_like(values)
        result[..., self.order] = values
        return result

    def by_table_row(self, values: Array) -> Array:
        """Return the values for the rows of ``table_labels``, where their last axis has the estimator's rows."""
        values = self.in_callers_order(values)
        return values if self.sample.frequencies is None else values[..., self.sample.table_rows]

    def robust_keywords(self, by_row: str) -> dict[str, str | dict[str, Array | int]]:
        """statsmodels' ``fit`` keywords for the covariance that the average uses."""
        if self.sample.grouped:
            return {"cov_type": "cluster", "cov_kwds": {"groups": self.estimator.rows.unit}}
        if self.sample.is_series:
            return {"cov_type": "HAC", "cov_kwds": {"maxlags": int(1.3 * np.sqrt(len(self.order)))}}
        return {"cov_type": by_row}

    def recipe(self) -> Recipe:
        options, scheme = self.options, self._planned_scheme
        self.check(scheme)
        rows = self.estimator.rows
        loss = resolve_loss(options.loss, rows.y, self.default_loss, rows.cases)
        return Recipe(self.candidate_set(), scheme, loss, options.max_candidates, options.max_memory)

    @cached_property
    def _planned_scheme(self) -> Scheme:
        return self._scheme()

    def _scheme(self) -> Scheme:
        cv, sample = self.options.cv, self.sample
        if isinstance(cv, str):
            is_exact = cv == "exact" or self.is_exact() or is_cheap_to_refit(self.estimator.rows)
            return LeaveUnitOut("exact" if is_exact else "seal", bool(self.options.guard))
        if isinstance(cv, RollingOrigin):
            return self.rolling(cv)
        if isinstance(cv, SpatialBlocks):
            return self.blocks(cv)
        if not isinstance(cv, Iterable):
            return Folds(int(cv), self.options.seed)
        place = np.full(len(sample.index) + len(sample.dropped), -1)
        place[sample.positions[sample.order]] = np.arange(len(sample.index))
        return self.given_splits(self.translate_splits(read_splits(cv, place)))

    def given_splits(self, splits: list[Split]) -> GivenSplits:
        times = times_of_splits(splits, self.estimator.rows, self.order) if self.can_forecast else None
        return GivenSplits(splits, self.options.seed, times)

    def rolling(self, cv: RollingOrigin) -> Rolling:
        if not self.can_forecast or self.sample.time is None:
            raise InputError(
                "RollingOrigin needs time=, in ols_average, glm_average, gee_average and the quantile, ordinal and "
                "multinomial functions."
            )
        if (count := len(self.sample.time.labels)) < cv.min_train + cv.horizon:
            raise InputError(
                f"RollingOrigin needs min_train + horizon = {cv.min_train + cv.horizon} distinct times, but the rows "
                f"used have {count}. Its counts are in times, not rows."
            )
        return Rolling(cv.min_train, cv.horizon, cv.window)

    def blocks(self, cv: SpatialBlocks) -> Scheme:
        return read_blocks(cv, self.sample, self.estimator.rows, self.neighbours())

    def neighbours(self) -> sparse.csr_array | None:
        """Links between the rows, from which blocks are formed where there are no coordinates."""
        return None

    def check(self, scheme: Scheme) -> None:
        """Refuse what the scheme cannot score, and warn of what the sample lost. It is not called for a saved one."""

    def is_exact(self) -> bool:
        """Whether the equations are linear, so that SEAL and the exact closed form are one."""
        return False

    def translate_splits(self, splits: list[Split]) -> list[Split]:
        """Return the splits in the estimator's rows, from those in the sample's sorted rows."""
        return splits

    @abstractmethod
    def candidate_set(self) -> CandidateSet: ...

    @abstractmethod
    def describe(self, candidates: Sequence[Candidate]) -> Description:
        """Return the columns of the candidates' table, with 'label' first."""

    @abstractmethod
    def term_table(self, candidates: Sequence[Candidate]) -> tuple[list[str], Array]:
        """Return the names of the terms, and a mask of candidates by terms that says which candidates hold each."""

    @property
    @abstractmethod
    def param_names(self) -> list[str]: ...

    @property
    def slope_names(self) -> list[str]:
        """The parameters other than intercepts and constants such as cut points."""
        constants = self.estimator.constant_names
        return [name for name in self.param_names if name not in constants and name.rpartition(":")[2] != "Intercept"]

    @property
    def coef_names(self) -> list[str]:
        """The parameters, and after them any others that the estimator has, such as variance components."""
        return self.param_names

    def to_params(self, coef: Array) -> Array:
        """Return the coefficients of the user's own, uncentred columns, along the last axis."""
        return self.uncentred(coef, self.centres)

    def infinite_params(self, scored: Scored, weights: Array) -> list[int]:
        """The parameters that have no average, as they are infinite in some of the weighted candidates."""
        return []

    def level_text(self, candidate: Candidate) -> str:
        """What sets the candidate apart from others with the same terms."""
        return ""

    @property
    def centres(self) -> Array:
        """What was subtracted from each column of the full design, if it has any."""
        return np.zeros(0)

    def uncentred(self, coef: Array, shift: Array) -> Array:
        """The coefficients, along the last axis, of the full design's columns plus ``shift``."""
        moved = coef.copy()
        if shift.any():
            moved[..., 0] -= coef[..., : len(shift)] @ shift
        return moved

    def to_params_covariance(self, covariance: Array) -> Array:
        return self.to_params(self.to_params(covariance).T)

    def term_columns(self, candidate: Candidate) -> dict[str, list[int]]:
        """The parameters that belong to each of the candidate's terms."""
        return {self.param_names[column]: [column] for column in candidate.columns}

    @abstractmethod
    def widest(self, scored: Scored, weights: Array) -> Widest: ...

    def errors(self, cov_type: CovType, cluster: Clusters | None = None) -> Errors:
        """Return the kind of standard error with its clusters.

        Without ``cluster`` those are the clusters and strata that came with the data, or else any spatial blocks.
        """
        sample = self.sample
        given = [(sample.extras[key], sample.extra_names.get(key, "")) for key in CLUSTER_KEYS if key in sample.extras]
        if cluster is not None:
            ways = cluster_columns(cluster).values()
            given = [(sample.cells_by_row(way, "cluster"), name_of_column(way)) for way in ways]
        clusters = tuple(read_clustering(values, name) for values, name in given)
        for clustering in clusters:
            self.check_clustering(clustering)
        errors = Errors(cov_type, clusters or self._blocks_as_clusters())
        if cluster is not None or STRATA not in sample.extras:
            return errors
        strata, name = sample.extras[STRATA], sample.extra_names.get(STRATA, "")
        return self.in_strata(errors, strata, name, sample.numbers(SAMPLED))

    def in_strata(self, errors: Errors, strata: pd.Series, name: str, sampled: Array | None) -> Errors:
        """Return the ``errors`` of a survey. The other arguments are as for ``stratified``."""
        units = stratified(self.sample, sampling_units(self.sample, errors.clusters), strata, name, sampled)
        self.check_clustering(units)
        return replace(errors, clusters=(units,))

    def _blocks_as_clusters(self) -> tuple[Clustering, ...]:
        """Return any spatial blocks as clusters.

        Whoever leaves out parts of a map has declared that nearby rows depend on each other.
        """
        if isinstance(self.options.cv, SpatialBlocks) and isinstance(scheme := self._planned_scheme, Blocks):
            blocks = Clustering(BLOCKS, self.in_callers_order(scheme.of_row))
            with contextlib.suppress(InputError):  # a spatial model has that dependence in its likelihood
                self.check_clustering(blocks)
                return (blocks,)
        return ()

    def check_clustering(self, clustering: Clustering) -> None:
        units = self.sample.units
        if self.estimator.ties_rows and (unit := split_unit(units.codes, clustering.codes)) is not None:
            raise InputError(
                f"{self.unit_word.title()} {plain(units.labels[unit])!r} lies in more than one "
                f"{clustering.name or 'cluster'}, but the fit ties its rows together, so each cluster must hold whole "
                f"{self.unit_word}s. A model with independent rows, as in glm_average, takes any clusters."
            )
        if self.cluster_codes(clustering).max() == 0:
            raise InputError("All the rows that the fit uses lie in one cluster. At least two are needed.")

    def cluster_codes(self, clustering: Clustering) -> Array:
        """Return the number of the cluster of each of the estimator's rows."""
        return clustering.codes[self.order]

    def named_factors(self) -> list[tuple[str, Array, Sequence[Hashable]]]:
        """Each factor's name, its rows' levels in the caller's order, and their labels."""
        with contextlib.suppress(UnavailableError):
            design = self.explanatory_design()
            return [
                (code, design.encoded(code), design.factor(code).levels or ()) for code in sorted(design.categorical)
            ]
        return []

    def why_no_errors(self, width: int) -> str:
        """Return the cause and the remedy if a model with that many columns has no valid standard errors, or ''."""
        return ""

    def why_no_criteria(self) -> str:
        """Return the cause and the remedy if the sample has no likelihood for information criteria, or ''."""
        return ""

    def dispersion(self) -> Dispersion | None:
        """Return the encompassing model's dispersion, if this is a model of Poisson counts or binomial trials."""
        return None

    def report_text(self) -> ReportText:
        """Return this family's words for the reports. A subclass adds to those of its base class."""
        return ReportText()

    def text_on_average(self, scored: Scored, weights: Array) -> ReportText:
        """Return the summary's further ``setup`` lines and ``notes``, which depend on the fits or the weights."""
        return ReportText()

    def zeroing_variables(self) -> set[str]:
        """Return the variables whose values showed some counts to be 0 with certainty.

        At other values those counts would not be 0, so a mean that sets such a variable is over the fitted rows alone.
        """
        return set()

    @property
    def rows_in_overall_mean(self) -> Array | float:
        """1 for each of the estimator's rows that counts in a mean without ``by``, and 0 for the others."""
        return 1.0

    def why_no_overall_mean(self, name: str) -> str:
        """Why a mean over all the rows says nothing of that variable, with the remedy, or ''."""
        return ""

    @property
    def changed_rows(self) -> Array | slice:
        """For each of the estimator's rows, the one to whose change its marginal effect is the response."""
        return slice(None)

    def effect_factors(self) -> Array | float:
        """What multiplies each of the estimator's rows' marginal effects, to remove a known bias."""
        return 1.0

    @property
    def absorbed_names(self) -> list[str]:
        return []

    def why_unidentified(self, name: str) -> str:
        """Why the fit cannot tell what would follow from changing that variable, or ''."""
        return ""

    def fixed_effects(self, average: Weighted) -> dict[str, pd.Series]:
        raise UnavailableError("This average absorbs no effects. ols_average and glm_average take absorb=.")

    def for_new_rows(self, newdata: Table, extras: PerRow) -> tuple[Estimator, pd.Index]:
        raise UnavailableError(f"{self.title} does not predict new rows.")

    def explanatory_design(self) -> Design:
        """The design whose variables marginal effects and partial plots vary."""
        raise UnavailableError(f"{self.title} has no explanatory variables to vary.")

    def offsets(self) -> list[Offset]:
        return []

    def with_change(self, changed: Changed) -> Estimator:
        """An estimator that predicts the sample's rows after that change."""
        raise NotImplementedError

    def results_of(self, candidate: Candidate, coef: Array) -> Results:
        """The candidate as a statsmodels results object."""
        raise UnavailableError(f"{self.title} has no statsmodels results for its candidates.")

    def firth_results_of(self, candidate: Candidate, coef: Array) -> Results:
        """Return statsmodels' results for a candidate with Firth's fit.

        statsmodels lacks that fit, and so must take no step from our estimate.
        """
        raise UnavailableError("That candidate has Firth's fit, which statsmodels lacks. See candidate_params.")

    def firth_covariance(self, candidate: Candidate, coef: Array) -> Array:
        """Return the covariance of all parameters at Firth's fit: the sandwich, at least the inverse information."""
        return self.to_params_covariance(replace(self.estimator, by_firth=True).covariance(candidate, coef))
