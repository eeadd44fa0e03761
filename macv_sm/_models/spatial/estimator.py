"""Spatial candidates over several weight matrices W and models, each of the form (I - rho W) y = D b + e.

D is X in the lag model, [X, WX] in the Durbin model, and (I - rho W) X in the error model, whose rho is called lambda.
SLX is the Durbin model at rho = 0. The signal predicts y_i by (D b + rho W y)_i, and the best predictor by its mean
given the other responses.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import sparse

from macv_sm._core.bases import orthonormal_bases
from macv_sm._core.candidates.candidate import NONE, Axis, Candidate, Levels, blocks_of
from macv_sm._core.capabilities import DependentUnits
from macv_sm._core.deletion.tiers import LeaveOut
from macv_sm._core.estimator import Weighted
from macv_sm._core.fits import DIVERGED, Fits
from macv_sm._core.information import information_criteria
from macv_sm._core.memory import spare_after
from macv_sm._core.rows import Rows
from macv_sm._engine.least_squares import fit_least_squares, gaussian_log_likelihood, least_squares_covariance
from macv_sm._models.spatial.fit.covariance import Filtered, inverse_information, regression_sandwich, spatial_sandwich
from macv_sm._models.spatial.fit.known import Known
from macv_sm._models.spatial.fit.lag import fit_lag
from macv_sm._models.spatial.fit.least_squares import fit_lagged, with_lag
from macv_sm._models.spatial.fit.marginal import fit_marginal
from macv_sm._models.spatial.linalg.chebyshev import EDGE_Z
from macv_sm._models.spatial.linalg.factoring import factorised, numbers_to_factorise
from macv_sm._models.spatial.linalg.maps import Map
from macv_sm._models.spatial.models import DURBIN, ERROR, SLX, WITH_RHO, Parameters, spatial_axes
from macv_sm._models.spatial.weights.forms import FEWER_LINKS
from macv_sm._support import Array

AT_THE_EDGE = "{} is at the edge of its range"
OUTSIDE = "rho is outside the range in which the model is stable"
LAG_COLLINEAR = "its spatial lag is collinear with its columns"


@dataclass(frozen=True)
class Spatial(DependentUnits):
    """``rows`` are the units to fit or predict, and ``x`` the columns of all units of the map.

    ``known`` has the responses on each matrix, and None for the model without one. New units have ``links`` to the map.
    """

    method: str
    predictor: str
    parameters: Parameters
    names: tuple[str, ...]
    known: tuple[Known | None, ...]
    x: Array
    links: dict[str, sparse.csr_array] | None = None
    of_matrices: float = field(default=0.0, kw_only=True)

    @classmethod
    def build(
        cls,
        rows: Rows,
        matrices: Mapping[str, sparse.csr_array | None],
        parameters: Parameters,
        method: str,
        predictor: str,
    ) -> Self:
        of_matrices = sum(numbers_to_factorise(matrix) for matrix in matrices.values() if matrix is not None)
        spare_after(of_matrices, f"The spatial weights of {len(rows):,} units", FEWER_LINKS)
        maps = [
            None if matrix is None else Map.build(matrix, parameters, rows, method == "adjusted_ml")
            for matrix in matrices.values()
        ]
        lags = np.column_stack([np.zeros(len(rows)) if on is None else on.matrix @ rows.y for on in maps])
        known = tuple(None if on is None else Known(on, rows.places, rows.y) for on in maps)
        return cls(
            replace(rows, traits=lags),
            method,
            predictor,
            parameters,
            tuple(matrices),
            known,
            rows.x,
            of_matrices=of_matrices,
        )

    def working_numbers(self, count: int, width: int, leave_out: LeaveOut | None) -> float:
        return super().working_numbers(count, 2 * width, leave_out) + self.of_matrices

    @property
    def less_memory(self) -> str:
        return f"{FEWER_LINKS}, use fewer terms"

    @property
    def extra_names(self) -> list[str]:
        return self.parameters.extra_names

    @property
    def axes(self) -> tuple[Axis, ...]:
        return spatial_axes(dict(zip(self.names, self.known)), self.parameters.asked)

    @property
    def matrices(self) -> dict[str, sparse.csr_array]:
        return {name: known.matrix for name, known in zip(self.names, self.known) if known is not None}

    def model_of(self, candidate: Candidate) -> str:
        return NONE if self.known[candidate.levels[0]] is None else self.parameters.models[candidate.levels[1]]

    def map_of(self, candidate: Candidate) -> Map:
        known = self.known[candidate.levels[0]]
        assert known is not None
        return known.map

    def widened(self, candidate: Candidate) -> Candidate:
        """Return the candidate with the places of its lagged columns."""
        model = self.model_of(candidate)
        return candidate if model == NONE else self.map_of(candidate).widened(candidate, model)

    def places_of(self, candidate: Candidate) -> list[int]:
        """Return the places of all the candidate's parameters."""
        place = self.parameters.place(self.model_of(candidate))
        return [*self.widened(candidate).columns, *([] if place is None else [place])]

    @property
    def companions(self) -> list[dict[int, int]]:
        return [self.parameters.lag_of]

    def open_directions(self, candidate: Candidate) -> Array:
        """Return the directions among its coefficients that the data leave open, and that omitting a lag has fixed."""
        width, model = self.parameters.width + len(self.extra_names), self.model_of(candidate)
        return (
            np.zeros((0, width)) if model == NONE else self.map_of(candidate).open_directions(candidate, model, width)
        )

    def aliased(self, candidate: Candidate) -> Array:
        """Where several lags together repeat some columns, the order of the columns decides which is left out."""
        directions = self.open_directions(candidate)
        return directions[np.count_nonzero(directions[:, self.parameters.width :], axis=1) > 1]

    def width_of(self, candidate: Candidate) -> int:
        return len(self.widened(candidate).columns)

    @property
    def spreads(self) -> Array:
        """Return the columns' standard deviations. That of a lagged column is the mean over the matrices."""
        full_designs = [known.map.rows.x for known in self.known if known is not None] or [self.x]
        return np.mean([full_design.std(axis=0) for full_design in full_designs], axis=0)

    def is_always_exact(self, candidate: Candidate) -> bool:
        return self.model_of(candidate) not in WITH_RHO

    def prepare(self, candidates: Sequence[Candidate]) -> None:
        """Fit every rho here, so that the segments are built once and not in every worker."""
        if self.method != "ols" and len(self.x) > 1024:
            for block in blocks_of(candidates, self.block_size):
                with np.errstate(all="ignore"):
                    self.fit([candidates[position] for position in block], None)

    def fit(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        """The candidates share a matrix and a model, and are fitted in the way that suits those."""
        rows, known, model = self.rows, self.known[candidates[0].levels[0]], self.model_of(candidates[0])
        fits, widened = self.blank_fits(len(candidates), leave_out), list(map(self.widened, candidates))
        if known is not None:
            whole = known.map.rows
            rows = replace(rows, x=whole.x[known.units] if len(known.missing) else whole.x, magnitude=whole.magnitude)
        if known is None or model == SLX:
            fits.absorb(fit_least_squares(rows, widened, leave_out is not None), range(len(widened)))
            fits.stats["_log_likelihood"] = gaussian_log_likelihood(fits.stats["ssr"], len(rows))
        elif not known.matrix.nnz:
            fits.failures = [LAG_COLLINEAR] * len(widened)
        elif self.method == "ols":
            found = fit_lagged(rows, known, widened, None if leave_out is None else self.predictor)
            fits.absorb(found, range(len(widened)))
            good = np.flatnonzero(fits.good).tolist()
            fits.doubts = {k: OUTSIDE for k in good if not known.map.determinant.contains(found.coef[k, -1])}
        else:
            self._by_likelihood(rows, known, widened, leave_out, fits)
        for name in ("rho", "lambda"):
            if name in self.extra_names:
                fits.stats[name] = fits.coef[:, self.parameters.width + self.extra_names.index(name)].copy()
        if "ssr" in fits.stats:
            fits.stats["sigma2"] = fits.stats.pop("ssr") / [self.freedom(candidate) for candidate in candidates]
        return fits

    def _by_likelihood(
        self, rows: Rows, known: Known, widened: Sequence[Candidate], leave_out: LeaveOut | None, fits: Fits
    ) -> None:
        """Fill in the blank ``fits``."""
        model, bases = self.model_of(widened[0]), orthonormal_bases(rows, widened)
        fits.failures = list(bases.failures)
        lagged = rows.y if model == ERROR else (known.matrix @ known.y)[known.units]
        is_spanned = np.linalg.norm(bases.residuals(lagged), axis=1) <= 1e-12 * np.linalg.norm(lagged)
        for position in np.flatnonzero(is_spanned):
            fits.failures[position] = fits.failures[position] or LAG_COLLINEAR
        if not len(good := np.flatnonzero(fits.good)):
            return
        bases = bases.select(good)
        if model == ERROR or len(known.missing):
            asked = None if leave_out is None else self.predictor
            found = fit_marginal(known, [widened[position] for position in good.tolist()], model == ERROR, asked)
        else:
            found, refitted = fit_lag(rows, known.map.determinant, bases, leave_out, self.predictor == "best")
            fits.note_refits(good[refitted[:, 0]], refitted[:, 1])
        fits.coef[good, : found.coef.shape[1]] = found.coef
        fits.coef[good, known.map.parameters.place(model)] = found.rho
        fits.record("ssr", good, found.squares)
        fits.record("_log_likelihood", good, found.log_likelihood)
        doubt = AT_THE_EDGE.format("lambda" if model == ERROR else "rho")
        fits.doubts = dict.fromkeys(good[np.abs(found.z) > EDGE_Z].tolist(), doubt)
        if fits.leave_out is not None and found.leave_out is not None:
            fits.leave_out[good] = found.leave_out
            gaps = {(k, unit): DIVERGED for k, unit in np.argwhere(~np.isfinite(found.leave_out)).tolist()}
            gaps.update({(k, unit): reason for k, unit, reason in bases.unpredictable(rows)})
            fits.gaps = [(int(good[k]), unit, reason) for (k, unit), reason in gaps.items()]

    def freedom(self, candidate: Candidate) -> int:
        """Return the divisor of the sum of squares. SLX is plain least squares under every method."""
        if self.method == "ols":
            return len(self.rows) - len(self.places_of(candidate))
        return len(self.rows) - self.width_of(candidate) * (self.method != "ml" or self.model_of(candidate) == SLX)

    def predict(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        found = coef[:, : self.parameters.width] @ self.rows.x.T
        alike: dict[Levels, list[int]] = {}
        for position, candidate in enumerate(candidates):
            alike.setdefault(candidate.levels, []).append(position)
        for positions in alike.values():
            if self.model_of(candidates[positions[0]]) != NONE:
                found[positions] += self._from_neighbours(candidates[positions[0]], coef[positions])
        return found

    def _from_neighbours(self, like: Candidate, coef: Array) -> Array:
        """Return predictions less x_i'b. New units are nobody's neighbours, so their best predictor is the signal."""
        known, model, parameters = self.known[like.levels[0]], self.model_of(like), self.parameters
        assert known is not None
        links = known.matrix if self.links is None else self.links[self.names[like.levels[0]]]
        found, rho = parameters.spillover(model, coef, links, self.x), parameters.autoregression(model, coef)[:, None]
        found += rho * (links @ known.y)
        if self.links is not None:
            return found
        if model != SLX and (len(known.missing) or self.predictor == "best"):
            residuals = known.y - coef[:, : parameters.width] @ self.x.T - found
            if len(known.missing):
                changes = np.zeros(found.shape)
                changes[:, known.missing] = known.changes(rho[:, 0], residuals)
                passed_on = rho * (links @ changes.T).T
                found, residuals = found + passed_on, residuals + changes - passed_on
            if self.predictor == "best":  # y_i - g_i / c_i, written so that y_i cancels
                squares = rho**2 * known.column_squares
                found += (squares * residuals + rho * (links.T @ residuals.T).T) / (1 + squares)
        return found[:, self.rows.places]

    @property
    def with_signal(self) -> Self:
        return replace(self, predictor="signal")

    def predict_as_new(self, average: Weighted) -> Array:
        return average.predict(self.with_signal)

    @property
    def rows_apart(self) -> Self:
        return replace(self, known=(None,) * len(self.known))

    def errors_of(self, candidate: Candidate, coef: Array) -> Array:
        return self.rows.y - self.with_signal.predict([candidate], coef[None])[0]

    def _as_regression(self, candidate: Candidate, width: int) -> tuple[Rows, Candidate]:
        """Return the rows and the candidate with a column for each of ``width`` coefficients, Wy among them."""
        model, rows, widened = self.model_of(candidate), self.rows, self.widened(candidate)
        if model != NONE:
            on = self.map_of(candidate)
            rows = replace(on.rows, y=rows.y)
            if model in WITH_RHO:
                rows, (widened,) = with_lag(rows, on.matrix @ rows.y, [widened])
        spare = (0, width - rows.x.shape[1])
        return replace(rows, x=np.pad(rows.x, [(0, 0), spare]), magnitude=np.pad(rows.magnitude, spare)), widened

    def covariance(self, candidate: Candidate, coef: Array) -> Array:
        """HC1 for least squares. For the likelihoods, the inverse of the expected information."""
        if self.method == "ols":
            return least_squares_covariance(*self._as_regression(candidate, len(coef)), coef)
        fit, model = self._filtered(candidate, coef), self.model_of(candidate)
        variance = float(np.sum(fit.residuals**2)) / self.freedom(candidate)
        if model in (NONE, SLX):
            return variance * fit.to_coef.T @ fit.to_coef
        return inverse_information(self.map_of(candidate), model, fit, coef, variance)

    def _filtered(self, candidate: Candidate, coef: Array) -> Filtered:
        model = self.model_of(candidate)
        bases = orthonormal_bases(
            self.rows if model == NONE else self.map_of(candidate).rows, [self.widened(candidate)]
        )
        lagged = None
        if model == ERROR:
            lagged = self.parameters.autoregression(model, coef).item() * self.map_of(candidate).matrix
        return Filtered(bases, self.errors_of(candidate, coef), len(coef), lagged)

    def likelihood_covariance(self, candidate: Candidate, coef: Array) -> Array:
        """A sandwich that allows for unequal variances. The ``coef`` are those of the ``consistent`` estimator."""
        fit, model = self._filtered(candidate, coef), self.model_of(candidate)
        if model in (NONE, SLX):
            return regression_sandwich(fit)
        return spatial_sandwich(self.map_of(candidate), model, fit, self.rows.y, coef)

    @property
    def consistent(self) -> Self:
        """Least squares is inconsistent, as the lag of y is correlated with the error."""
        return replace(self, method="ml") if self.method == "ols" else self

    @property
    def for_encompassing(self) -> Self:
        return replace(self.consistent, parameters=replace(self.parameters, asked=self.parameters.models))

    def ranges(self, candidate: Candidate) -> dict[int, tuple[float, float]]:
        """Return the stable range in which its rho or lambda was sought.

        On a large map the lower end costs an eigenvalue, and is found only if the estimate comes near it.
        """
        if (place := self.parameters.place(self.model_of(candidate))) is None:
            return {}
        with np.errstate(all="ignore"):
            rho = self.consistent.fit([candidate], None).coef[0, place]
        return {place: self.map_of(candidate).determinant.covering(rho).span}

    def powers(self, candidate: Candidate) -> dict[int, int]:
        """Rho is biased downwards, and an open scale would shorten its interval on the upper side."""
        return {} if (place := self.parameters.place(self.model_of(candidate))) is None else {place: 1}

    def variants(self, columns: Sequence[int], weights: dict[Levels, float]) -> dict[Levels, float]:
        """Return a variant for each matrix. A wrong model is inconsistent, so the Durbin model stands for several."""
        models = self.parameters.models
        model = 0 if len(models) == 1 else models.index(DURBIN)
        shares: dict[Levels, float] = {
            (which, model): sum(weight for levels, weight in weights.items() if levels[0] == which)
            for which, known in enumerate(self.known)
            if known is not None and known.matrix.nnz
        }
        return {levels: share for levels, share in shares.items() if share} or dict.fromkeys(shares, 1.0) or weights

    def criteria(self, candidates: Sequence[Candidate], coef: Array, stats: dict[str, Array]) -> dict[str, Array]:
        if self.method == "ols":
            return {}
        spent = np.array([len(self.places_of(candidate)) for candidate in candidates])
        return information_criteria(stats["_log_likelihood"], spent, len(self.rows), True)

    def _knowing(self, rows: Rows) -> Self:
        known = tuple(one and Known(one.map, rows.places, rows.y) for one in self.known)
        return replace(self, rows=rows, known=known)

    def take(self, rows: Array, counts: Array | None = None) -> Self:
        """The other units stay on the map, with their responses missing."""
        return self._knowing(self.rows.take(rows))

    def split(self, train: Array, test: Array) -> tuple[Self, Self]:
        trainer = self.take(train)
        return trainer, replace(trainer, rows=self.rows.take(test))

    def resample(
        self, rng: np.random.Generator, fitted: Weighted, ways: Sequence[Array] = (), least: float = 0.0
    ) -> Self:
        """The wild bootstrap: a new response from the ``fitted`` model, with a random sign on each unit's residual.

        A residual stays with its unit, and so keeps that unit's variance. It is scaled for its leverage as in HC3.
        """
        size = len(self.rows)
        residuals, errors, signs = np.zeros((3, size))
        system = sparse.csr_array(sparse.identity(size))
        for candidate, coef, weight in zip(*fitted[:3]):
            fit = self._filtered(candidate, coef)
            residuals, errors = residuals + weight * fit.residuals, errors + weight * fit.errors(1)
            if rho := self.parameters.autoregression(self.model_of(candidate), coef).item():
                system = system - weight * rho * self.map_of(candidate).matrix
        signs[self.rows.canonical_units()] = rng.choice([-1.0, 1.0], size)
        return self._knowing(replace(self.rows, y=self.rows.y + factorised(system)[1](signs * errors - residuals)))
