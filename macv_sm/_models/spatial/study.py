"""The spatial study: its matrices, new units and statsmodels results."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from macv_sm._checks import choose
from macv_sm._core.candidates.candidate import Candidate, level_sets
from macv_sm._core.estimator import Estimator
from macv_sm._core.leave_out import Scored
from macv_sm._inputs.formula.parsing import parse
from macv_sm._inputs.options import CovType, Options
from macv_sm._inputs.prepared import Source, prepare
from macv_sm._inputs.sample.changes import Changed
from macv_sm._inputs.sample.clusters import Clustering, Errors
from macv_sm._inputs.tables import table
from macv_sm._models.spatial.estimator import Spatial
from macv_sm._models.spatial.models import ERROR, LAG, MODELS, WITH_RHO, Parameters, read_models, spatial_axes
from macv_sm._models.spatial.post.new_rows import new_units, same_units
from macv_sm._models.spatial.weights import forms
from macv_sm._models.spatial.weights.matching import without_stranded
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._study.report_text import ReportText
from macv_sm._study.widest import Widest
from macv_sm._support import Array, counted
from macv_sm._types import Clusters, PerRow, Results, Table
from macv_sm.exceptions import InputError

METHODS = {"ml": "ML", "adjusted_ml": "adjusted ML", "ols": "least squares"}
_NO_CLUSTERS = "Spatial units depend on each other through the map, so their errors take no `cluster`."


@dataclass(frozen=True)
class SpatialSettings:
    """``w`` holds the matrices for the whole table, before any row is dropped."""

    formula: str
    w: dict[str, sparse.csr_array | None]
    method: str
    standardize: bool
    spatial_models: Sequence[str] = (LAG,)
    predictor: str = "signal"


class SpatialStudy(FormulaStudy[SpatialSettings]):
    kind, title = "sar", "Spatial Lag Model Averaging"
    settings_class = SpatialSettings
    can_forecast = False
    estimator: Spatial
    unit_word = "unit"

    def __init__(self, source: Source, options: Options, settings: SpatialSettings) -> None:
        method, models = choose(settings.method, METHODS, "method"), read_models(settings.spatial_models)
        predictor = choose(settings.predictor, ("signal", "best"), "predictor")
        if method == "ols" and ERROR in models:
            raise InputError("The error model has no least squares estimator of lambda. Use method='ml'.")
        source = partial(without_stranded, source, [matrix for matrix in settings.w.values() if matrix is not None])
        levels = len(level_sets(spatial_axes(settings.w, models), ()))
        self.adopt(prepare(parse(settings.formula), source, options, levels=levels), options, settings)
        design = self.prepared.design
        parameters = Parameters(tuple(models), tuple(design.names), design.shift)
        for name in (name for name in parameters.extra_names if name in design.names):
            what = "a lagged column" if name.startswith("W_") else "the spatial parameter"
            raise InputError(f"A covariate is called {name!r}, which is the name of {what}. Rename it.")
        if models != [LAG]:
            self.title = "Spatial Model Averaging"
        kept = {name: None if matrix is None else self._in_use(matrix) for name, matrix in settings.w.items()}
        self.estimator = Spatial.build(self.prepared.rows, kept, parameters, method, predictor)

    def _in_use(self, matrix: sparse.csr_array) -> sparse.csr_array:
        used, settings = self.sample.positions, self.settings
        if settings.standardize:
            return forms.with_row_sums(forms.among(matrix, used), 1.0)
        if len(self.sample.dropped):
            return forms.with_row_sums(forms.among(matrix, used), forms.row_sums(matrix)[used])
        return forms.among(matrix, used)

    def is_exact(self) -> bool:
        return self.estimator.method == "ols"

    @property
    def unit_labels(self) -> pd.Index:
        return pd.Index(self.sample.extras["ids"]) if "ids" in self.sample.extras else self.index

    @property
    def centres(self) -> Array:
        shift = self.prepared.design.shift
        return np.append(shift, shift[list(self.estimator.parameters.lag_of)])

    def term_columns(self, candidate: Candidate) -> dict[str, list[int]]:
        return self.estimator.with_companions(
            super().term_columns(candidate), self.estimator.widened(candidate).columns
        )

    def widest(self, scored: Scored, weights: Array) -> Widest:
        widest, estimator = super().widest(scored, weights), self.estimator
        held = [place for model in widest.variants for place in estimator.places_of(model)]
        extras, absent = range(estimator.parameters.width, len(self.param_names)), dict(widest.absent)
        elsewhere = {lag for column, lag in estimator.parameters.lag_of.items() if column not in held}
        for place in sorted(set(extras) - set(held) - elsewhere) if estimator.matrices else ():
            absent[place] = "the encompassing model has no such parameter, so report get_impacts()"
        terms, rivals = estimator.with_companions(widest.terms, held), estimator.with_companions(widest.rivals, extras)
        return replace(widest, terms=terms, rivals=rivals, absent=absent)

    def neighbours(self) -> sparse.csr_array | None:
        given = (matrix for matrix in self.settings.w.values() if matrix is not None)
        linked = [in_use for matrix in given if (in_use := forms.among(matrix, self.sample.positions)).nnz]
        return min(linked, key=lambda matrix: matrix.nnz, default=None)

    def islands(self) -> dict[str, pd.Index]:
        found = {
            name: self.unit_labels[np.diff(matrix.indptr) == 0] for name, matrix in self.estimator.matrices.items()
        }
        return {name: labels for name, labels in found.items() if len(labels)}

    def report_text(self) -> ReportText:
        text, estimator, asked = super().report_text(), self.estimator, self.estimator.parameters.asked
        scaling = "row-standardised" if self.settings.standardize else "as given"
        setup = [("Method", METHODS[estimator.method]), ("Spatial weights", scaling)]
        if asked != (LAG,):
            setup.insert(0, ("Model", "all four" if len(asked) == len(MODELS) else ", ".join(asked)))
        return replace(
            text,
            setup=setup + [("Predictor", "best")] * (estimator.predictor == "best"),
            notes=[*text.notes, *self._notes()],
            effect_notes=["The neighbours' responses and covariates are held fixed. For spillovers see get_impacts()."],
            encompassing_note=self._encompassing_note(),
            covariance_name="HC1" if estimator.method == "ols" else "information-matrix",
            spread_name="sandwich",
            axis_headings={"w": "Weight matrix", **({"model": "Spatial model"} if len(asked) > 1 else {})},
            table_lines={
                "Model": f"Spatial {', '.join(asked)}",
                "Spatial weights": f"{', '.join(self.settings.w)} ({scaling})",
                "Predictor": estimator.predictor,
            },
        )

    def _notes(self) -> list[str]:
        notes, estimator, asked = [], self.estimator, self.estimator.parameters.asked
        if len(self.sample.dropped):
            sums = "were standardised again" if self.settings.standardize else "kept their sums"
            notes.append(f"The dropped units also left the map, and rows {sums}.")
        notes += [
            f"{name!r} has {counted(len(labels), 'island')}, with lag 0." for name, labels in self.islands().items()
        ]
        if estimator.method == "ols" and WITH_RHO.intersection(asked):
            notes.append(
                "Least squares is inconsistent unless every unit has many neighbours, so the encompassing model is "
                "fitted by maximum likelihood."
            )
        return notes + ["Coefficients are not marginal effects here: see get_impacts()."] * (asked != (ERROR,))

    def text_on_average(self, scored: Scored, weights: Array) -> ReportText:
        notes = ["Error models count 0 in rho, so its test is not one of spatial dependence."]
        return ReportText(notes=notes * ({"rho", "lambda"} <= set(self.estimator.extra_names)) + self.rival_notes())

    def rival_notes(self) -> list[str]:
        notes = ["With rival weight matrices, intervals may cover less than they claim: at most one matrix is right."]
        return notes * (len(self.estimator.matrices) > 1)

    def _encompassing_note(self) -> str:
        matrices, asked = self.estimator.matrices.values(), self.estimator.parameters.asked
        if len(asked) == 1 or not matrices:
            return ""
        note = "It is the Durbin model, which holds the other three."
        if ERROR in asked and any(np.ptp(forms.row_sums(matrix)) > 1e-9 for matrix in matrices):
            note += " Rows of weights have unequal sums here, so it holds the error model only roughly."
        return note

    def with_change(self, changed: Changed) -> Estimator:
        return replace(self.estimator.with_signal, rows=super().with_change(changed).rows)

    def errors(self, cov_type: CovType, cluster: Clusters | None = None) -> Errors:
        if cluster is not None:  # before it is read, as no remedy for its gaps would help
            raise InputError(_NO_CLUSTERS)
        return super().errors(cov_type)

    def check_clustering(self, clustering: Clustering) -> None:
        raise InputError(_NO_CLUSTERS)

    def for_new_rows(self, newdata: Table, extras: PerRow) -> tuple[Estimator, pd.Index]:
        frame, extras = table.as_frame(newdata, "newdata"), dict(extras)
        if (w := extras.pop("w", None)) is None:
            return same_units(self, self.estimator, frame, extras)
        return new_units(self, self.estimator, frame, extras, w)

    def results_of(self, candidate: Candidate, coef: Array) -> Results:
        from macv_sm._models.spatial.post.results import results_of

        return results_of(self, self.estimator, candidate, coef, METHODS[self.estimator.method])
