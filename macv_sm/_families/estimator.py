"""GLM candidates, with penalised splines, on the batched engine."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from macv_sm._core.bases import orthonormal_bases, restricted_inverse
from macv_sm._core.candidates.candidate import Axis, Candidate, Levels
from macv_sm._core.deletion.covariance import at_least, sandwich
from macv_sm._core.deletion.refits import fit_at_full_rank, fit_each
from macv_sm._core.deletion.steps import Steps
from macv_sm._core.deletion.tiers import LeaveOut
from macv_sm._core.estimator import Estimator, Scoring
from macv_sm._core.fits import FIRTH, SEPARATED, FitFailed, Fits
from macv_sm._core.information import Dispersion, information_criteria, quasi_aicc
from macv_sm._core.matrix import with_firth_where_separated
from macv_sm._engine.estimating.deletion import deletion_steps, influence_values
from macv_sm._engine.estimating.equations import Equations, build_equations
from macv_sm._engine.estimating.leave_out import fit_block
from macv_sm._engine.firth.glm import GlmFirth, firth_deletion_steps, fit_firth
from macv_sm._families.criteria import cases_of, distribution_of, log_likelihoods, pearson_dispersion, sampling_weights
from macv_sm._families.families import Family, negative_binomial
from macv_sm._families.negative_binomial.likelihood import log_likelihood as nb2_log_likelihood
from macv_sm._families.structures import INDEPENDENCE, Structure
from macv_sm._process import one_blas_thread, quiet
from macv_sm._support import Array


@dataclass(frozen=True)
class FamilyEstimator(Estimator):
    """What GEE and GLM share. ``via_statsmodels`` sends every fit through statsmodels.

    Where the ``family`` has an estimated alpha, ``find_alpha`` estimates it from an estimator's rows.
    ``trials`` are those of a response 'successes + failures'. The rows' weights already include them.
    """

    family: Family
    via_statsmodels: bool
    known: dict[Candidate, Array] = field(default_factory=dict, kw_only=True)
    find_alpha: Callable[[Any], float] | None = field(default=None, kw_only=True)
    trials: Array | None = field(default=None, kw_only=True)

    def at_alpha(self, alpha: float) -> Self:
        return replace(self, family=negative_binomial(alpha))

    def known_from(self, train: Array) -> Self:
        """A shared alpha is estimated again, and is 0 where the training rows cannot give one."""
        if self.find_alpha is None:
            return self
        try:
            with quiet():
                return self.at_alpha(self.find_alpha(self.take(train)))
        except FitFailed:
            return self.at_alpha(0.0)

    def starting_from(self, candidates: Sequence[Candidate], coef: Array) -> Self:
        return replace(self, known=dict(zip(candidates, coef)))

    def guesses(self, candidates: Sequence[Candidate]) -> Array | None:
        unknown = np.full(self.rows.x.shape[1], np.nan)
        return np.array([self.known.get(candidate, unknown) for candidate in candidates]) if self.known else None

    @property
    def block_size(self) -> int:
        return 1 if self.via_statsmodels else super().block_size

    def working_numbers(self, count: int, width: int, leave_out: LeaveOut | None) -> float:
        """SEAL without its guard forms the tensor of second derivatives, from products of the rows."""
        is_plain = leave_out is not None and leave_out.is_plain
        return super().working_numbers(count, width, leave_out) + is_plain * min(1 << 25, 8 * len(self.rows) * width**2)

    @property
    def takes_fractions(self) -> bool:
        return not self.via_statsmodels

    @property
    def scoring(self) -> Scoring | None:
        return self.family.rows

    @property
    def predicts_linearly(self) -> bool:
        return self.family.is_linear

    def predict(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        eta = coef @ self.rows.x.T
        mean = self.family.rows.mean(eta if self.rows.offset is None else eta + self.rows.offset)
        return mean if self.rows.is_zero is None else np.where(self.rows.is_zero, 0.0, mean)

    def gradient(self, candidate: Candidate, coef: Array, weights: Array) -> Array:
        slopes = self.family.rows.link.derivatives(self.rows.x @ coef + self.rows.offset_or_zero, 1)[1]
        return (weights * slopes * (True if self.rows.is_zero is None else ~self.rows.is_zero)) @ self.rows.x

    @property
    def takes_firth(self) -> bool:
        return self.family.rows.can_separate

    @property
    def cases(self) -> Array:
        return cases_of(self.rows, self.trials)

    def take(self, rows: Array, counts: Array | None = None) -> Self:
        taken = super().take(rows, counts)
        return taken if self.trials is None else replace(taken, trials=self.trials[rows])

    def fit(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        if self.by_firth:
            return self.fit_by_firth(candidates, leave_out)
        return with_firth_where_separated(self, candidates, leave_out, self.fit_unpenalised(candidates, leave_out))

    def structure_of(self, candidate: Candidate) -> Structure:
        return INDEPENDENCE

    @abstractmethod
    def independent_equations(self, candidates: Sequence[Candidate]) -> Equations: ...

    def equations(self, candidates: Sequence[Candidate]) -> Equations:
        """The equations under the candidates' working correlation, which the engine must know."""
        return self.independent_equations(candidates).under(self.structure_of(candidates[0]).correlation(self.rows))

    @abstractmethod
    def _by_statsmodels(self, candidate: Candidate, leave_out: LeaveOut | None) -> Fits: ...

    def fit_unpenalised(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        """Fit without Jeffreys' penalty, so that a candidate may fail by separating."""
        if self.via_statsmodels or not self.structure_of(candidates[0]).batched:
            return fit_each(self, candidates, self._by_statsmodels, leave_out)
        return fit_block(self.equations(candidates), leave_out, self.guesses(candidates))

    def fit_by_firth(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        """statsmodels has no such fit, so a working correlation that only it knows stays without one."""
        if not self.structure_of(candidates[0]).batched:
            return replace(self.blank_fits(len(candidates), leave_out), failures=[SEPARATED] * len(candidates))
        return fit_firth(self.equations(candidates), self.cases, leave_out)

    def equations_at(self, candidates: Sequence[Candidate], coef: Array) -> Equations:
        """The equations that ``coef`` solves."""
        return self.equations(candidates)

    def deletion_steps(self, candidate: Candidate, coef: Array, exact: bool) -> Steps:
        equations, coordinates, alpha = self.equations_at([candidate], coef[None]).solved_by(coef[None])
        if self.by_firth:
            return firth_deletion_steps(GlmFirth(equations, self.cases), coordinates, alpha, exact)
        return deletion_steps(equations, coordinates, alpha, exact)

    def covariance(self, candidate: Candidate, coef: Array) -> Array:
        """The sandwich at a root. The residuals of a term that separates say nothing of its variance, so under Firth's
        fit the inverse information is a floor."""
        equations, coordinates, alpha = self.equations_at([candidate], coef[None]).solved_by(coef[None])
        covariance = self._sandwich(equations, coordinates, alpha)
        if not self.by_firth:
            return covariance
        floor = GlmFirth(equations, self.cases).inverse_information(coordinates)
        return at_least(covariance, equations.bases.coef_covariance(floor, len(covariance)))

    def _sandwich(self, equations: Equations, coordinates: Array, alpha: Array) -> Array:
        return sandwich(self.rows, influence_values(equations, coordinates, alpha))


@dataclass(frozen=True)
class GlmEstimator(FamilyEstimator):
    """``roughness`` is the splines' penalty matrix on the full design, and ``penalties`` its multiples.

    Counts and trials that can be overdispersed have an ``encompassing`` model, which gives the dispersion for QAICc.
    """

    grouped: bool
    roughness: Array | None = None
    penalties: tuple[float, ...] = ()
    encompassing: Candidate | None = field(default=None, kw_only=True)

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        if self.roughness is None:
            return ()
        smooth = frozenset(np.flatnonzero(np.diag(self.roughness)).tolist())
        return (Axis("penalty", tuple(f"{penalty:g}" for penalty in self.penalties), smooth),)

    def is_penalised(self, columns: Sequence[int]) -> bool:
        return any(axis.acts_on(columns) for axis in self.axes)

    @property
    def block_size(self) -> int:
        return super().block_size if self.roughness is None else 1

    def independent_equations(self, candidates: Sequence[Candidate]) -> Equations:
        penalty = None
        if self.roughness is not None and self.is_penalised(candidates[0].columns):
            # GLMGam subtracts alpha b'Sb from the log-likelihood at scale 1.
            penalty = 2 * self.penalties[candidates[0].levels[0]] * self.roughness
        bases = orthonormal_bases(self.rows, candidates)
        return build_equations(self.rows, bases, self.family.rows, penalty)

    def _by_statsmodels(self, candidate: Candidate, leave_out: LeaveOut | None) -> Fits:
        from macv_sm._families.through_statsmodels import GlmFitter, fit_through

        return fit_through(GlmFitter(self.family), self.equations([candidate]), leave_out)

    def _sandwich(self, equations: Equations, coordinates: Array, alpha: Array) -> Array:
        spent = int(equations.bases.widths[0]) if self.grouped or self.rows.cluster is not None else None
        return sandwich(self.rows, influence_values(equations, coordinates, alpha, observed=not self.by_firth), spent)

    def variants(self, columns: Sequence[int], weights: dict[Levels, float]) -> dict[Levels, float]:
        """A penalty biases the fit, so only the least will do."""
        return {(int(np.argmin(self.penalties)),): 1.0} if self.is_penalised(columns) else weights

    def _degrees_of_freedom(self, candidate: Candidate, coef: Array) -> float:
        if not self.is_penalised(candidate.columns):
            return len(candidate.columns)
        equations, coordinates, _ = self.equations([candidate]).solved_by(coef[None])
        information = equations.evaluate(coordinates, equations.bases.widths, None).information
        inverse = restricted_inverse(information, equations.bases.axes)[0]
        return len(candidate.columns) - float(np.sum(inverse * equations.penalty))

    def _at_maximum(self, candidates: Sequence[Candidate], coef: Array, stats: dict[str, Array]) -> tuple[Self, Array]:
        """Return the estimator of the rows that enter the likelihood, and the coefficients that maximise it."""
        coef = coef.copy()
        for k in np.flatnonzero(stats.get(FIRTH, 0) == 1).tolist():
            coef[k] = GlmFirth(self.equations([candidates[k]]), self.cases).likeliest(coef[k])
        return self, coef

    @cached_property
    def dispersion(self) -> Dispersion | None:
        """That of the encompassing model, with the least of any penalties, or None if the response can have none."""
        if (model := self.encompassing) is None:
            return None
        if len(model.columns) >= self.rows.total:
            return Dispersion()
        if self.is_penalised(model.columns):
            model = model._replace(levels=(int(np.argmin(self.penalties)),))
        try:
            with one_blas_thread(), quiet():
                model, fits = fit_at_full_rank(self.uncorrected, model)
                used, coef = self.uncorrected._at_maximum([model], fits.coef, fits.stats)
                mean, spent = used.predict([model], coef)[0], used._degrees_of_freedom(model, coef[0])
                return pearson_dispersion(distribution_of(self.family.build()), used.rows, mean, spent, used.trials)
        except FitFailed:
            return Dispersion()

    def criteria(self, candidates: Sequence[Candidate], coef: Array, stats: dict[str, Array]) -> dict[str, Array]:
        """Information criteria at the maximum of the likelihood. An 'alpha' in ``stats`` counts as a parameter."""
        used, coef = self._at_maximum(candidates, coef, stats)
        rows = used.rows
        spent = np.array([used._degrees_of_freedom(*fit) for fit in zip(candidates, coef)]) + ("alpha" in stats)
        means = (used.predict([candidate], row[None])[0] for candidate, row in zip(candidates, coef))
        if "alpha" in stats:
            shares, fits = sampling_weights(rows), zip(means, stats["alpha"])
            best = np.array([shares @ nb2_log_likelihood(rows.y, *fit) for fit in fits])
        else:
            best = log_likelihoods(self.family.build(), rows, means, used.trials)
        found = information_criteria(best, spent, rows.total, not self.family.has_unit_scale)
        if self.dispersion is not None:
            found["qaicc"] = quasi_aicc(best, spent, rows.total, self.dispersion)
        return found
