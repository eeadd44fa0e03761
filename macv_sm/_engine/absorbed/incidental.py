"""Binary slopes without the bias of incidental parameters.

An effect that is estimated from T rows biases every slope by the order of 1 / T, however many levels there are.

A logit is freed of its main factor's effects by the conditional likelihood. Other effects, and those of other links,
take the analytic correction of Fernandez-Val and Weidner (2016). With the distribution function F, put
h = F' / (F (1 - F)), w = h F' and z = h F''. With x the columns demeaned under w, and H = sum w x x', the slopes gain

    H^-1 sum over levels of (sum z x) / (2 sum w).

Under sampling weights, or for a fraction, the rows' scores have other variances than w. ``_analytic_correction`` has
the general form.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.deletion.steps import Steps, newton_steps
from macv_sm._core.fits import DIVERGED, FitFailed
from macv_sm._engine.absorbed.estimator import Absorbing
from macv_sm._engine.absorbed.projection import Projection
from macv_sm._engine.conditioning import Conditioning
from macv_sm._support import Array

SHORTEST_FOR_ANALYTIC, SHORTEST_FOR_ANALYTIC_LOGIT = 6, 5
"""Empirical: with fewer rows to an effect, the analytic correction leaves a bias of over about 4%."""
# Empirical: past this length the analytic correction is as good, while conditioning costs the square of the length.
_LONGEST_CONDITIONED = 100
# Empirical: a further factor with so few levels, or so many rows to each, is no more incidental than other terms.
_FEW_LEVELS, _MANY_ROWS = 30, 100
# Empirical: the limits of the conditional fit, and the width of its differences.
_MOST_ITERATIONS, _MOST_HALVINGS, _LONGEST_STEP, _PRECISION, _NUDGE = 200, 30, 4.0, 1e-9, 1e-4


class _Conditional(NamedTuple):
    """At the maximum: ``x`` has the columns within the effects under the rows' ``information``."""

    slopes: Array
    eta: Array
    x: Array
    information: Array
    score: Array
    conditioning: Conditioning


@dataclass(frozen=True)
class IncidentalParameters:
    """``trials`` are those of the whole sample's rows, or None if the response is a fraction of no known number."""

    trials: Array | None

    def applies_to(self, candidate: Candidate) -> bool:
        return bool(candidate.columns)

    def _trials(self, estimator: Absorbing) -> Array:
        """Return the informative rows' trials. A fraction counts as the trials that would give it its variance."""
        rows = estimator.effects.informative.rows
        if self.trials is not None:
            return self.trials[rows.places]
        return np.full(len(rows), 1 / _dispersion(estimator))

    def conditioned(self, estimator: Absorbing) -> Array:
        """Return a mask of the informative rows whose main effect is removed by conditioning."""
        found, model = estimator.effects.informative, estimator.effects.model
        levels = found.layout.main
        if self.trials is None or model is None or model.link.name != "logit":
            return np.zeros(len(levels), dtype=bool)
        trials = self._trials(estimator)
        shares, sizes = found.rows.weights_or_ones / trials, np.bincount(levels, trials)
        is_uneven = np.abs(shares / (np.bincount(levels, shares * trials) / sizes)[levels] - 1) > 1e-6
        return ((sizes <= _LONGEST_CONDITIONED) & (np.bincount(levels, is_uneven) == 0))[levels]

    def _analytic_levels(self, estimator: Absorbing) -> list[tuple[Array, Array]]:
        """Return the levels of each factor that takes the analytic correction, and a mask of the rows concerned."""
        layout, conditioned = estimator.effects.informative.layout, self.conditioned(estimator)
        factors = [] if conditioned.all() else [(layout.main, ~conditioned)]
        for levels in layout.others:
            count = np.ptp(levels) + 1
            if not conditioned.any() or _FEW_LEVELS < count > self._trials(estimator).sum() / _MANY_ROWS:
                factors.append((levels, np.ones(len(levels), dtype=bool)))
        return factors

    def analytic_length(self, estimator: Absorbing) -> float:
        """Return the least number of rows, or trials, per effect among the factors that take the analytic correction.

        Conditioning uses up one trial of each of its levels.
        """
        counts = [len(np.unique(levels[rows])) for levels, rows in self._analytic_levels(estimator)]
        used_up = len(np.unique(estimator.effects.informative.layout.main[self.conditioned(estimator)]))
        return float((self._trials(estimator).sum() - used_up) / max(counts)) if counts else np.inf

    def slope_factors(self, estimator: Absorbing) -> Array:
        """Return the factor that makes each row's marginal effect unbiased.

        An effect that is fitted to T rows spreads their chances too far, so that p (1 - p) is too small by 1 / T of
        itself. For the logit with constant covariates that is exact.
        """
        found, trials = estimator.effects.informative, self._trials(estimator)
        factors = np.ones(len(estimator.rows))
        for levels in [found.layout.main, *found.layout.others]:
            factors[found.kept] /= 1 - 1 / np.bincount(levels, trials)[levels].clip(2)
        return factors

    def corrected(self, estimator: Absorbing, candidate: Candidate, coef: Array) -> Array:
        columns, coef, factors = list(candidate.columns), coef.copy(), self._analytic_levels(estimator)
        if self.conditioned(estimator).any():
            fit = self._conditional(estimator, columns)
            coef[columns] = fit.slopes + _beside_conditioning(estimator, fit, factors)
        else:
            coef[columns] += _analytic_correction(estimator, columns, coef, self._trials(estimator), factors)
        return coef

    def _conditional(self, estimator: Absorbing, columns: list[int]) -> _Conditional:
        """Maximise by Newton's method, with Hajek's approximation to the information, which is exact for pairs."""
        found, trials, chosen = estimator.effects.informative, self._trials(estimator), self.conditioned(estimator)
        assert found.eta is not None
        levels, y, weights = found.layout.main, found.rows.y, found.rows.weights_or_ones
        conditioning, within = Conditioning(levels, y, trials, chosen), estimator.varying.x[:, columns]
        scales = np.abs(within).max(axis=0)
        x, eta, slopes = within / scales, found.eta, np.zeros(len(columns))
        chances = conditioning.chances(eta)
        for _ in range(_MOST_ITERATIONS):
            variance, score = np.maximum(chances * (1 - chances), 1e-14), weights * (y - chances)
            evenness = np.bincount(levels, trials * variance**2) / np.bincount(levels, trials * variance) ** 2
            information = weights * variance / np.where(chosen, 1 - evenness[levels].clip(0, 0.5), 1.0)
            projection = Projection(found.layout, information, x)
            change = projection.change(step := projection.solve(score[:, None]))[:, 0]
            if (size := np.abs(change).max()) < _PRECISION:
                demeaned = Projection(found.layout, information).residuals(within)
                return _Conditional(
                    (slopes + step.slopes[:, 0]) / scales, eta, demeaned, information, score, conditioning
                )
            length = min(1.0, _LONGEST_STEP / size)
            for _ in range(_MOST_HALVINGS):
                chances = conditioning.chances(eta + length * change)
                if change @ (weights * (y - chances)) >= -0.7 * change @ score or size < 1e-4:
                    break
                length /= 2
            eta, slopes = eta + length * change, slopes + length * step.slopes[:, 0]
        raise FitFailed(DIVERGED)

    def steps(self, estimator: Absorbing, candidate: Candidate, exact: bool) -> Steps:
        """Under the analytic correction alone they are the uncorrected fit's, whose variance is a little larger."""
        if not self.conditioned(estimator).any():
            return estimator.steps_of_fit(candidate, estimator.uncorrected.refit(candidate, np.zeros(0), None), exact)
        columns, found, cells = list(candidate.columns), estimator.effects.informative, estimator.cells
        fit = self._conditional(estimator, columns)
        root, weights = np.sqrt(fit.information), found.rows.weights_or_ones
        # Given their sum a level's responses vary less, and a unit that has only a part of the level shows still less.
        residuals = fit.score / root * np.sqrt(1 + cells.odds(fit.information))[cells.of_row]
        z, triangle = np.linalg.qr(fit.x * root[:, None])
        # The exact information, by differences of the chances along each of the whitened columns.
        moves = _NUDGE * z / root[:, None] / np.abs(z / root[:, None]).max()
        chances = fit.conditioning.chances
        changes = np.array([chances(fit.eta + move) - chances(fit.eta - move) for move in moves.T])
        jacobian = (changes * weights) @ (z / root[:, None]) / (2 * _NUDGE) * np.abs(z / root[:, None]).max()
        values = np.zeros((estimator.rows.n_units, estimator.rows.x.shape[1]))
        of_units = np.linalg.solve(jacobian @ triangle, newton_steps(found.rows, z, residuals).T).T
        values[np.ix_(np.unique(cells.row_unit), np.array(columns))] = of_units
        steps = estimator.steps_with_refits(candidate, values, exact)
        return steps if cells.is_whole_level.all() else replace(steps, to_refit=np.zeros(len(values), dtype=bool))


def _dispersion(estimator: Absorbing) -> float:
    """Return Pearson's dispersion under the effects alone. It errs towards 1, as the slopes explain a part of it."""
    found, model = estimator.effects.informative, estimator.effects.model
    assert found.eta is not None and model is not None
    squares = np.average(model.scoring(found.eta, found.rows.y)[1] ** 2, weights=found.rows.weights_or_ones)
    return float(np.clip(squares * len(found.rows) / max(len(found.rows) - found.layout.rank, 1), 1e-12, 1.0))


def _beside_conditioning(estimator: Absorbing, fit: _Conditional, factors: list[tuple[Array, Array]]) -> Array:
    """Return the analytic correction for the effects that conditioning leaves. For the logit z = w (1 - 2 F).

    Conditioning leaves a row the share 1 - w / sum w of its information, by which those effects are less precise.
    """
    main, chances = estimator.effects.informative.layout.main, fit.conditioning.chances(fit.eta)
    shares = np.where(fit.conditioning.chosen, 1 - fit.information / np.bincount(main, fit.information)[main], 1.0)
    weights, score = estimator.effects.informative.rows.weights_or_ones / fit.conditioning.trials, np.zeros(len(main))
    for levels, rows in factors:
        score += rows * weights * fit.information / shares.clip(0.5) / np.bincount(levels, fit.information)[levels]
    return np.linalg.solve((fit.x.T * fit.information) @ fit.x, (score * (0.5 - chances)) @ fit.x)


def _analytic_correction(
    estimator: Absorbing, columns: list[int], coef: Array, trials: Array, factors: list[tuple[Array, Array]]
) -> Array:
    """Return minus H^-1 times the expected score of the slopes once the effects are fitted.

    A row of weight v has the score u = v h (y - F), with the variance s = v^2 w / trials. A level of information
    W = sum v w contributes sum x (E(u'') sum(s) / (2 W^2) + E(u u') / W) to that expected score.
    """
    found, model = estimator.effects.informative, estimator.effects.model
    assert model is not None
    eta, weights = estimator.effects.fitted(found.rows.x @ coef), found.rows.weights_or_ones
    mean, first, second = model.link.derivatives(eta, 3)[:3]
    variance = np.maximum(mean * (1 - mean), 1e-15)
    h = first / variance
    h_slope, information = second / variance - h * h * (1 - 2 * mean), np.maximum(weights * h * first, 1e-300)
    x, score = Projection(found.layout, information).residuals(estimator.varying.x[:, columns]), np.zeros(len(eta))
    for levels, rows in factors:
        total, spread = (np.bincount(levels, part)[levels] for part in (information, weights * information / trials))
        curvature = weights * (2 * h_slope * first + h * second)
        score += rows * (curvature * spread / total / 2 - weights**2 * h_slope * first / trials) / total
    return np.linalg.solve((x.T * information) @ x, score @ x)
