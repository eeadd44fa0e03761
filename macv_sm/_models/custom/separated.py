"""statsmodels' models that separate the responses, and so have no maximum of their likelihood.

A binary model gets Firth's fit. In a model of counts some rows then have a mean of 0 with certainty. It is fitted to
the other rows, and Firth's fit to those rows settles only the directions that move no other.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from macv_sm._core.bases import among_all, orthonormal_bases
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.deletion.covariance import at_least
from macv_sm._core.deletion.refits import fit_each
from macv_sm._core.deletion.steps import Steps, without_directions
from macv_sm._core.deletion.tiers import LeaveOut
from macv_sm._core.fits import FIRTH, SEPARATED, FitFailed, Fits
from macv_sm._core.matrix import with_firth_where_separated
from macv_sm._core.rows import Rows
from macv_sm._engine.estimating.equations import Equations, build_equations
from macv_sm._engine.firth.glm import GlmFirth
from macv_sm._engine.weighting import at_mean_weight_one
from macv_sm._families.estimator import FamilyEstimator, GlmEstimator
from macv_sm._families.families import Family, read_family
from macv_sm._families.structures import Structure, read_structures
from macv_sm._models.custom.adapter import HELD_DEPENDENCE, TRIALS, ModelEquation, every_column
from macv_sm._models.custom.estimator import UserEquations
from macv_sm._support import Array

_WITHOUT_ITS_CORRELATION = "Firth's fit lacks its working correlation, and is under independence"


def _null_space(x: Array) -> Array:
    """Orthonormal rows d with x d = 0."""
    _, sizes, axes = np.linalg.svd(np.linalg.qr(x, mode="r"))
    return axes[np.count_nonzero(sizes > 1e-10 * sizes.max()) :]


def certain_zeros(rows: Rows, has_cases: Array) -> tuple[Array, Array]:
    """A mask of those rows, and the directions among the coefficients that move them alone."""
    from scipy.optimize import linprog

    x, is_certain = rows.x / rows.magnitude, np.zeros(len(rows), dtype=bool)
    moves = x @ _null_space(x[has_cases & (rows.y > 0)]).T
    moves[np.abs(moves) < 1e-9] = 0.0
    if len(movable := np.flatnonzero(has_cases & moves.any(axis=1))):
        # Maximise the sum of t in [0, 1], where some direction lowers each row's predictor by at least its t.
        count, width = moves[movable].shape
        found = linprog(
            np.append(np.zeros(width), -np.ones(count)),
            A_ub=sparse.hstack([moves[movable], sparse.identity(count)]),
            b_ub=np.zeros(count),
            bounds=[(None, None)] * width + [(0, 1)] * count,
        )
        if found.status != 0:
            raise FitFailed(SEPARATED)
        is_certain[movable] = found.x[width:] > 0.5
    directions = _null_space(x[has_cases & ~is_certain])
    return is_certain, np.where(np.abs(directions) > 1e-9, directions, 0.0) / rows.magnitude


@dataclass(frozen=True)
class _FirthGee(GlmEstimator):
    """A GEE on the engine, which must be ``by_firth``."""

    structure: Structure = field(kw_only=True)

    def structure_of(self, candidate: Candidate) -> Structure:
        return self.structure

    def independent_equations(self, candidates: Sequence[Candidate]) -> Equations:
        bases = orthonormal_bases(self.rows, candidates)
        return build_equations(at_mean_weight_one(self.rows), bases, self.family.rows)

    def _sandwich(self, equations: Equations, coordinates: Array, alpha: Array) -> Array:
        """A GEE's has no factor for the degrees of freedom."""
        return FamilyEstimator._sandwich(self, equations, coordinates, alpha)


class _StandIn(NamedTuple):
    """An ``estimator`` and its ``candidate`` that give the fit. Its ``rows`` stand for the same ones of ours."""

    estimator: GlmEstimator | UserEquations
    candidate: Candidate
    rows: Array
    our_rows: Array

    def fit(self, leave_out: LeaveOut | None = None) -> Fits:
        return self.estimator.fit([self.candidate], leave_out).checked()

    def units(self, ours: Rows) -> tuple[Array, Array]:
        """Return the stand-in's units, and the units of ``ours`` that they stand for."""
        units, first = np.unique(self.estimator.rows.unit[self.rows], return_index=True)
        return units, ours.unit[self.our_rows[first]]


@dataclass(frozen=True)
class EquationsThatMaySeparate(UserEquations):
    @property
    def takes_firth(self) -> bool:
        return any(isinstance(model, ModelEquation) and model.separable for model in self.equations)

    def _model(self, candidate: Candidate) -> ModelEquation:
        model = self.equation_of(candidate)
        if not (isinstance(model, ModelEquation) and model.separable):
            raise FitFailed(SEPARATED)
        return model

    def _structure(self, model: ModelEquation) -> Structure | None:
        """A GEE's working correlation, if the engine has it and its groups are the units."""
        [structure] = read_structures([model.keywords.get("cov_struct") or "independence"])
        groups, units = np.unique(model.keywords["groups"][self.source], return_inverse=True)[1], self.rows.unit
        are_units = len(np.unique(groups * len(units) + units)) == groups.max() + 1 == self.rows.n_units
        is_known = structure.kind in ("exchangeable", "ar1") and are_units and HELD_DEPENDENCE not in model.keywords
        return structure if is_known or structure.kind == "independence" else None

    def _binary(self, model: ModelEquation) -> _StandIn:
        """The same model on the engine. A row of several cases becomes two: those that are left out, and the rest."""
        cases, shares = self.cases_of(model), self.shares_left_out[self.rows.unit]
        parts = np.column_stack([cases * shares, cases * (1 - shares)])
        ours, part = np.nonzero(parts)
        rows, source, offset = self.design_of(model).take(ours), self.source[ours], model.keywords.get("offset")
        weights, trials = model.row_weights[source], model.keywords.get(TRIALS)
        trials = None if trials is None else trials[source]
        if self.frequencies is not None:
            counts = parts[ours, part] * (1 if rows.counts is None else rows.counts)
            rows, weights = replace(rows, unit=np.arange(len(ours)), counts=counts), weights / cases[ours]
        elif (cases != 1).any():  # they are left out together, as trials are
            trials = cases[ours] * (1 if trials is None else trials)
        rows = replace(
            rows,
            offset=None if offset is None else np.asarray(offset, dtype=float)[source],
            weights=None if (weights == 1).all() else weights,
            cluster=None if self.rows.cluster is None else self.rows.cluster[ours],
            strata=self.rows.strata,
            ends=(0.0, 1.0),
        )
        given = (rows, cast(Family, model.separable), False, self.grouped)
        if model.is_a("GEE") and (structure := self._structure(model)):
            estimator: GlmEstimator = _FirthGee(*given, by_firth=True, structure=structure)
        else:
            estimator = GlmEstimator(*given, trials=trials, by_firth=True)
        return _StandIn(estimator, every_column(model.exog), np.flatnonzero(part == 0), ours[part == 0])

    def _counts(self, candidate: Candidate) -> tuple[_StandIn, Array, Array]:
        """The model on the rows that are not certain, a mask of the certain ones, and the directions left open."""
        model, design = self._model(candidate), self.design_of(self._model(candidate))
        is_certain, directions = certain_zeros(design, self.cases_of(model) > 0)
        kept = list(every_column(model.exog).columns)
        if len(directions):
            kept = list(without_directions(every_column(model.exog), directions, design.magnitude).columns)
        reduced = candidate._replace(columns=tuple(model.keeping(candidate.columns, kept)))
        others = self.take(rest := np.flatnonzero(~is_certain))
        clusters = None if self.rows.cluster is None else self.rows.cluster[rest]
        rows = replace(others.rows, cluster=clusters, strata=self.rows.strata)
        equations = (model.with_columns(kept),) * (candidate.levels[0] + 1)
        estimator = UserEquations(rows, equations, (), others.source, self.names, self.grouped, (), self.cases_left_out)
        return _StandIn(estimator, reduced, np.arange(len(rest)), rest), is_certain, directions

    def _along_directions(
        self, candidate: Candidate, coef: Array, is_certain: Array, directions: Array
    ) -> GlmEstimator:
        """Poisson rows for the certain zeros, with the means at ``coef`` as an offset. Each is split in two halves,
        which changes nothing, so that there are more rows than directions."""
        model, rows = self._model(candidate), np.repeat(np.flatnonzero(is_certain), 2)
        event = self.rows.y[self.rows.y > 0].min() if (self.rows.y % 1).any() else 1.0
        cases = self.cases_of(model) * (1 if self.rows.counts is None else self.rows.counts)
        offset = np.log((self.predict([candidate], coef[None])[0] * cases)[rows] / (2 * event))
        x = model.exog[self.source[rows]] @ directions.T
        halves = Rows(np.zeros(len(rows)), x, np.arange(len(rows)), np.sqrt((x**2).mean(axis=0)), offset)
        return GlmEstimator(halves, read_family("poisson"), False, False, by_firth=True)

    def _places(self, candidate: Candidate) -> Array:
        """Return the places of the coefficients of the candidate's columns among all the parameters."""
        return np.array(candidate.columns)[self._model(candidate).exog_places]

    def _floor(self, candidate: Candidate, coef: Array, is_certain: Array, directions: Array) -> Array | None:
        """The inverse information of the certain zeros, which alone bear on the open ``directions``."""
        if not len(directions):
            return None
        along = self._along_directions(candidate, coef, is_certain, directions)
        information = (along.rows.x.T * np.exp(cast(Array, along.rows.offset))) @ along.rows.x
        return among_all(directions.T @ np.linalg.solve(information, directions), self._places(candidate), len(coef))

    def fit(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        if self.by_firth:
            return fit_each(self, candidates, self._fit_by_firth, leave_out)
        return with_firth_where_separated(self, candidates, leave_out, super().fit(candidates, leave_out))

    def _fit_by_firth(self, candidate: Candidate, leave_out: LeaveOut | None) -> Fits:
        model, fits, places = self._model(candidate), self.blank_fits(1, leave_out), self._places(candidate)
        if model.is_binary:
            stand_in = self._binary(model)
            found = stand_in.fit(leave_out)
            fits.coef[0, places] = found.coef[0]
            if model.is_a("GEE") and self._structure(model) is None:
                fits.doubts[0] = _WITHOUT_ITS_CORRELATION
        else:
            stand_in, is_certain, directions = self._counts(candidate)
            found = stand_in.fit(leave_out)
            fits.coef[0] = found.coef[0]
            if len(directions):
                along = self._along_directions(candidate, fits.coef[0], is_certain, directions)
                fits.coef[0, places] += along.fit([every_column(directions.T)], None).checked().coef[0] @ directions
        for name, value in {FIRTH: 1.0, "_aic": np.nan, "_bic": np.nan}.items():
            fits.record(name, 0, value)
        if fits.leave_out is not None and found.leave_out is not None:
            # The responses of the other rows say nothing about any prediction: they have no cases, or are certain.
            fits.leave_out[0] = self.predict([candidate], fits.coef)[0]
            fits.leave_out[0, stand_in.our_rows] = found.leave_out[0, stand_in.rows]
            ours = dict(zip(*(units.tolist() for units in stand_in.units(self.rows))))
            fits.gaps = [(0, ours[unit], reason) for _, unit, reason in found.gaps if unit in ours]
            fits.note_refits(0, np.array([ours[unit] for unit in found.refitted[:, 1].tolist() if unit in ours], int))
        return fits

    def covariance(self, candidate: Candidate, coef: Array) -> Array:
        if not self.by_firth:
            return super().covariance(candidate, coef)
        if not (model := self._model(candidate)).is_binary:
            stand_in, *certain = self._counts(candidate)
            spread = stand_in.estimator.covariance(stand_in.candidate, stand_in.fit().coef[0])
            return at_least(spread, self._floor(candidate, coef, *certain))
        stand_in, places = self._binary(model), self._places(candidate)
        return among_all(stand_in.estimator.covariance(stand_in.candidate, coef[places]), places, len(coef))

    def refit(self, candidate: Candidate, start: Array, lost: Array | None) -> Array:
        if not self.by_firth:
            return super().refit(candidate, start, lost)
        if not (model := self._model(candidate)).is_binary:
            return self._fit_by_firth(candidate, None).coef[0]
        stand_in, places, coef = self._binary(model), self._places(candidate), np.zeros(len(start))
        coef[places] = stand_in.estimator.refit(
            stand_in.candidate, start[places], None if lost is None else lost[:, places]
        )
        return coef

    def deletion_steps(self, candidate: Candidate, coef: Array, exact: bool) -> Steps:
        if not self.by_firth:
            return super().deletion_steps(candidate, coef, exact)
        model, places = self._model(candidate), self._places(candidate)
        values, to_refit = np.zeros((self.rows.n_units, len(coef))), np.zeros(self.rows.n_units, dtype=bool)
        if model.is_binary:
            stand_in = self._binary(model)
            found = stand_in.estimator.deletion_steps(stand_in.candidate, coef[places], exact)
            units, ours = stand_in.units(self.rows)
            values[np.ix_(ours, places)] = found.values[units]
            floor: Array | None = among_all(cast(Array, found.floor), places, len(coef))
        else:
            stand_in, *certain = self._counts(candidate)
            found = stand_in.estimator.deletion_steps(stand_in.candidate, stand_in.fit().coef[0], exact)
            (units, ours), floor = stand_in.units(self.rows), self._floor(candidate, coef, *certain)
            values[ours] = found.values[units]
        to_refit[ours] = found.to_refit[units]
        bases = self.bases_of(model)
        return Steps(
            values, to_refit, replace(bases, union=places[bases.union]), found.rough, self.frequencies, floor=floor
        )

    def _at_maximum(
        self, candidates: Sequence[Candidate], coef: Array, stats: dict[str, Array]
    ) -> tuple[Array, dict[str, Array]] | None:
        """Return coefficients and statistics at the supremum of the likelihood, which Firth's fit does not reach."""
        coef, stats = coef.copy(), {name: values.copy() for name, values in stats.items()}
        for k in np.flatnonzero(stats.get(FIRTH, 0) == 1).tolist():
            model, places = self._model(candidate := candidates[k]), self._places(candidates[k])
            if model.is_a("GEE"):
                return None
            if model.is_binary:
                firth = cast(GlmEstimator, self._binary(model).estimator)
                coef[k, places] = GlmFirth(firth.equations([every_column(model.exog)]), firth.cases).likeliest(
                    coef[k, places]
                )
            elif len(directions := (certain := self._counts(candidate)[1:])[1]):
                along = self._along_directions(candidate, coef[k], *certain)
                equations = along.equations([every_column(directions.T)])
                coef[k, places] += GlmFirth(equations, along.cases).likeliest(np.zeros(len(directions))) @ directions
            if not model.is_glm:
                params, each = coef[k, list(candidate.columns)], self.rows.weights_or_ones
                fit = float(each @ model.whole.loglikeobs(params)[self.source])
                stats["_aic"][k], stats["_bic"][k] = np.array([2, np.log(self.rows.total)]) * len(params) - 2 * fit
        return coef, stats
