"""The spatial study: its matrices, new units and statsmodels results."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from macv_sm._checks import choose
from macv_sm._core.candidates import Candidate
from macv_sm._core.estimator import Estimator
from macv_sm._core.leave_out import Scored
from macv_sm._engine.least_squares import gaussian_log_likelihood
from macv_sm._inputs import table
from macv_sm._inputs.clusters import Clustering
from macv_sm._inputs.formula import parse
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Source, prepare
from macv_sm._models.spatial import weights
from macv_sm._models.spatial.estimator import SpatialLag, matrix_of
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._support import Array, counted
from macv_sm._types import PerRow, Table
from macv_sm.exceptions import InputError

if TYPE_CHECKING:
    from statsmodels.base.model import Results


METHODS = {"ml": "ML", "adjusted_ml": "adjusted ML", "ols": "least squares"}


@dataclass(frozen=True)
class SpatialSettings:
    """``w`` holds the matrices for the whole table, before any row is dropped."""

    formula: str
    w: dict[str, sparse.csr_array | None]
    method: str
    standardize: bool


class SpatialStudy(FormulaStudy[SpatialSettings]):
    kind, title = "sar", "Spatial Lag Model Averaging"
    settings_class = SpatialSettings
    can_forecast = False
    axis_headings: ClassVar = {"w": "Weight matrix"}
    estimator: SpatialLag

    def __init__(self, source: Source, options: Options, settings: SpatialSettings) -> None:
        method, matrices = choose(settings.method, METHODS, "method"), settings.w
        self.adopt(prepare(parse(settings.formula), source, options, levels=len(matrices)), options, settings)
        if "rho" in self.prepared.design.names:
            raise InputError("A covariate is called 'rho', which is the name of the spatial parameter. Rename it.")
        used = self.sample.positions
        kept = [None if matrix is None else matrix[used][:, used] for matrix in matrices.values()]
        self.covariance_name = "HC1" if method == "ols" else "information-matrix"
        self.spread_name = "jackknife" if method == "ols" else "information matrix"
        self.estimator = SpatialLag.build(self.prepared.rows, tuple(matrices), kept, method, settings.standardize)

    def is_exact(self) -> bool:
        return self.estimator.method == "ols"

    @property
    def unit_word(self) -> str:
        return "unit"

    @property
    def unit_labels(self) -> pd.Index:
        return pd.Index(self.sample.extras["ids"]) if "ids" in self.sample.extras else self.index

    def islands(self) -> dict[str, pd.Index]:
        found = {
            name: self.unit_labels[np.diff(matrix.indptr) == 0]
            for name, matrix in zip(self.estimator.names, self.estimator.matrices)
            if matrix is not None
        }
        return {name: labels for name, labels in found.items() if len(labels)}

    def setup(self) -> list[tuple[str, str]]:
        scaling = "row-standardised" if self.estimator.standardize else "as given"
        return [("Method", METHODS[self.estimator.method]), ("Spatial weights", scaling)]

    def notes(self) -> list[str]:
        notes = super().notes()
        if len(self.sample.dropped):
            again = ", and rows were standardised again" if self.estimator.standardize else ""
            notes.append(f"The dropped units also left the map{again}.")
        notes += [
            f"{name!r} has {counted(len(labels), 'island')}, with lag 0." for name, labels in self.islands().items()
        ]
        if self.estimator.method == "ols":
            notes.append("Least squares is inconsistent unless every unit has many neighbours.")
        return [*notes, "Coefficients are not marginal effects here: see impacts()."]

    def notes_on_average(self, scored: Scored, weights: Array) -> list[str]:
        if sum(matrix is not None for matrix in self.estimator.matrices) < 2:
            return []
        return ["With rival weight matrices, intervals may cover less than they claim: at most one matrix is right."]

    def check_clustering(self, clustering: Clustering) -> None:
        raise InputError("Spatial units depend on each other through the map, so their errors take no `cluster`.")

    def for_new_rows(self, newdata: Table, extras: PerRow) -> tuple[Estimator, pd.Index]:
        frame, extras = table.as_frame(newdata, "newdata"), dict(extras)
        given, total = extras.pop("w", None), len(self.index) + len(self.sample.dropped)
        if given is None and len(frame) == total != len(self.index):
            frame = frame.iloc[self.sample.positions]
        rows, name = self.new_rows(frame, extras), self.sample.extra_names.get("ids", "")
        ids = pd.Index(table.column(frame, name, "`ids`")) if name and table.has_column(frame, name) else None
        if given is None:
            if not (frame.index.equals(self.index) if ids is None else ids.equals(self.unit_labels)):
                raise InputError(
                    "For new units pass w=, their weights to the observed units. Without it, newdata must hold "
                    "the observed units in their order, with covariates of your choice."
                )
            return replace(self.estimator, rows=rows), frame.index.copy()
        lagged = [name for name, matrix in zip(self.estimator.names, self.estimator.matrices) if matrix is not None]
        given = weights.named(given) if isinstance(given, Mapping) or len(lagged) != 1 else {lagged[0]: given}
        if absent := [name for name in lagged if given.get(name) is None]:
            raise InputError(f"`w` must be a dict with weights to the observed units for each of {absent}.")
        new = frame.index if ids is None else ids
        links = [
            weights.to_observed(given[name], name, new, self.unit_labels, self.sample.positions, total)
            if name in lagged
            else None
            for name in self.estimator.names
        ]
        return self.estimator.for_new_units(rows, links, self.estimator.rows.y), frame.index.copy()

    def results_of(self, candidate: Candidate, coef: Array) -> "Results":
        from statsmodels.regression.linear_model import OLS

        from macv_sm._models.spatial.results import SpatialLagModel, SpatialLagResults

        estimator, has_lag = self.estimator, self.estimator.matrices[matrix_of(candidate)] is not None
        columns = [*candidate.columns, *([len(coef) - 1] if has_lag else [])]
        bank = np.column_stack([estimator.rows.x + self.prepared.design.shift, estimator.lags[matrix_of(candidate)]])
        names = [self.param_names[column] for column in columns]
        endog, exog = (
            pd.Series(estimator.rows.y, self.index, name=self.response_name),
            pd.DataFrame(bank[:, columns], self.index, names),
        )
        if estimator.method == "ols":
            return OLS(endog, exog).fit(method="qr", cov_type="HC1")
        covariance = self.to_params_covariance(estimator.covariance(candidate, coef))[np.ix_(columns, columns)]
        squares = np.sum((estimator.rows.y - estimator.predict([candidate], coef[None])[0]) ** 2)
        jacobian = estimator.determinant(matrix_of(candidate)).factor(coef[-1])[0] if has_lag else 0.0
        return SpatialLagResults(
            SpatialLagModel(endog, exog),
            pd.Series(self.to_params(coef)[columns], names),
            pd.DataFrame(covariance, names, names),
            METHODS[estimator.method],
            self.estimator.names[matrix_of(candidate)],
            llf=float(gaussian_log_likelihood(squares, len(endog)) + jacobian),
            sigma2=float(squares / (len(endog) - len(candidate.columns) * (estimator.method == "adjusted_ml"))),
        )
