"""A GLM's maximised log-likelihood and dispersion, for information criteria, and the samples that have none.

A family with a free scale takes weights as inverse variances, and the scale absorbs their units. The binomial, Poisson
and negative binomial have no scale. There the weights are the trials of proportions or the exposures of rates if they
make whole numbers of them, and otherwise sampling weights, which are put at mean 1.
"""

import copy
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np
from scipy import optimize, special

from macv_sm._core.information import Dispersion
from macv_sm._core.rows import Rows
from macv_sm._engine.weighting import at_mean_weight_one
from macv_sm._process import quiet
from macv_sm._support import Array

if TYPE_CHECKING:
    from statsmodels.genmod.families import Family as StatsmodelsFamily

DISCRETE = ("Binomial", "Poisson", "NegativeBinomial")
_CONTINUOUS = ("Gaussian", "Gamma", "InverseGaussian", "Tweedie")
_LARGEST_COUNT = 1e14  # beyond it, a float has too few digits left to show a fraction
_SMALLEST_CHANCE = 1e-9
_DEGREE = 32


def distribution_of(family: "StatsmodelsFamily") -> str:
    """The name of the statsmodels family that it is or derives from, or ''."""
    return next((cls.__name__ for cls in type(family).__mro__ if cls.__name__ in (*DISCRETE, *_CONTINUOUS)), "")


def _is_whole(values: Array) -> bool:
    """Up to the rounding of a proportion or rate that was stored in single precision."""
    is_near = np.abs(values - np.round(values)) <= np.minimum(2e-7 * np.abs(values), 1e-3)
    return bool(is_near.all() and np.abs(values).max() < _LARGEST_COUNT)


def _are_counts(events: Array, trials: Array | None = None) -> bool:
    """Whole numbers, without a common factor that chance cannot explain. Counts in other units have such a factor."""
    everything = events if trials is None else np.append(events, trials)
    if not _is_whole(everything):
        return False
    factor = max(int(np.gcd.reduce(np.round(everything).astype(np.int64))), 1)
    return bool(float(factor) ** -len(np.unique(np.round(events[events > 0]))) > _SMALLEST_CHANCE)


def _sizes(distribution: str, rows: Rows, trials: Array | None) -> Array | None:
    """Each row's trials or exposure, if the response is a proportion or a rate."""
    if trials is not None or rows.weights is None or distribution == "NegativeBinomial" or _is_whole(rows.y):
        return trials
    return rows.weights


def trials_of(rows: Rows, trials: Array | None = None) -> Array | None:
    """Each row's trials: those given, or weights that make whole numbers of a proportion, or 1. None if there are
    none."""
    if trials is not None or _is_whole(rows.y):
        return np.ones(len(rows)) if trials is None else trials
    is_count = rows.weights is not None and _is_whole(rows.weights) and _is_whole(rows.y * rows.weights)
    return rows.weights if is_count else None


def cases_of(rows: Rows, trials: Array | None = None) -> Array:
    """How many cases each row stands for: its trials, if it has any, times its frequency."""
    trials = trials_of(rows, trials)
    return np.ones(len(rows)) * (1 if trials is None else trials) * (1 if rows.counts is None else rows.counts)


def why_weights_are_ambiguous(weights: Array | None) -> str:
    """Why the weights allow no likelihood, or ''. Cases would count in full, and sampling weights only relatively."""
    if weights is None or not _is_whole(weights) or np.allclose(weights, 1):
        return ""
    return (
        "the weights are whole numbers, which may be numbers of cases or sampling weights, and the likelihood depends "
        "on which. Pass numbers of cases as freq_weights=, or divide sampling weights by their mean"
    )


def why_not_counts(distribution: str, rows: Rows, trials: Array | None = None) -> str:
    """Why one of the ``DISCRETE`` distributions gives these rows no likelihood, with the remedy; or ''."""
    sizes = _sizes(distribution, rows, trials)
    events = rows.y if sizes is None else rows.y * sizes
    if distribution == "Binomial" and not _are_counts(events, sizes):
        return (
            "the response is not a whole number of successes in a whole number of trials, so the binomial gives it no "
            "likelihood. Write 'successes + failures', or give exact proportions with their trials as the weights"
        )
    if distribution != "Binomial" and not _are_counts(events):
        return (
            "the response is not a count of single events (it has fractions, or is a multiple of one), so a "
            "distribution of counts gives it no likelihood. Model the count itself, with exposure= for a rate, or use "
            "a gamma or Tweedie family"
        )
    return why_weights_are_ambiguous(rows.weights if sizes is None or rows.weights is None else rows.weights / sizes)


def why_no_likelihood(family: "StatsmodelsFamily", rows: Rows, trials: Array | None = None) -> str:
    """The cause and the remedy, or ''. The rows' weights include any ``trials``."""
    if (distribution := distribution_of(family)) in DISCRETE:
        return why_not_counts(distribution, rows, trials)
    if not distribution:
        return f"the likelihood of the family {type(family).__name__} is not known. Use one of statsmodels' families"
    if distribution == "Tweedie" and not 1 < family.var_power <= 2:
        return (
            f"the Tweedie likelihood needs a var_power above 1 and at most 2, not {family.var_power:g}. For 0, 1 and 3 "
            "use the Gaussian, Poisson and inverse Gaussian families"
        )
    return ""


def sampling_weights(rows: Rows) -> Array:
    """What multiplies each row's log-likelihood: its frequency, times its weight relative to the mean."""
    return at_mean_weight_one(rows).weights_or_ones


def log_likelihoods(
    family: "StatsmodelsFamily", rows: Rows, means: Iterable[Array], trials: Array | None = None
) -> Array:
    """The log likelihood of each of the fitted ``means``, at its best scale. The rows' counts are frequencies."""
    family, distribution = copy.deepcopy(family), distribution_of(family)
    counts, weights = (np.ones(len(rows)) if part is None else part for part in (rows.counts, rows.weights))
    with quiet():
        if distribution in DISCRETE:
            sizes, shares = _sizes_and_shares(distribution, rows, trials)
            return np.array([(counts * shares) @ _log_probabilities(family, rows.y, mean, sizes) for mean in means])
        family.eql = False  # a Tweedie's extended quasi-likelihood is no likelihood
        deviances = np.array([family.deviance(rows.y, mean, weights, counts) for mean in means])
        # The log-likelihood plus deviance / (2 scale) is the same at any means. These are near the responses.
        near = np.where(rows.y == 0, 1e-3 * np.abs(rows.y).mean(), rows.y)
        rest = family.deviance(rows.y, near, weights, counts)

        def saturated(log_scale: float) -> float:
            scale = np.exp(log_scale)
            return float(family.loglike(rows.y, near, weights, counts, scale) + rest / (2 * scale))

        if distribution in ("Gaussian", "InverseGaussian"):  # the maximum is at the mean deviance
            return saturated(np.log(unit := deviances.max() / rows.total)) - rows.total / 2 * (
                1 + np.log(deviances / rows.total / unit)
            )
        return _profiled(saturated, deviances, rows.total)


def _sizes_and_shares(distribution: str, rows: Rows, trials: Array | None) -> tuple[Array, Array]:
    """Each row's trials or exposure, or 1, and its sampling weight relative to the mean."""
    sizes = _sizes(distribution, rows, trials)
    sizes = np.ones(len(rows)) if sizes is None else sizes
    weights = (1 if rows.weights is None else rows.weights) / sizes
    return sizes, weights / np.average(weights, weights=rows.counts)


def can_be_overdispersed(distribution: str, y: Array) -> bool:
    """The variance of a response of 0 and 1 follows from its mean, whatever the model."""
    return distribution in ("Binomial", "Poisson") and not np.isin(y, (0, 1)).all()


def pearson_dispersion(distribution: str, rows: Rows, mean: Array, spent: float, trials: Array | None) -> Dispersion:
    """Return the dispersion of a binomial or Poisson model that has these fitted means and has ``spent`` parameters.

    Let a row's count have the variance v. Its squared Pearson residual then has the mean 1 and a variance of at most
    2 + 1 / v, so where v is small Pearson's statistic is far from chi-squared, and one event can double it. The test
    therefore weighs each squared residual by the inverse of that variance, and takes Satterthwaite's chi-squared.
    """
    if (spare := rows.total - spent) < 0.5:
        return Dispersion()
    sizes, shares = _sizes_and_shares(distribution, rows, trials)
    weights = shares if rows.counts is None else shares * rows.counts
    squares = (sizes * (rows.y - mean)) ** 2
    variances = sizes * mean * (1 - mean if distribution == "Binomial" else 1)
    pearson = weights @ np.divide(squares, variances, out=np.zeros(len(rows)), where=variances > 0)
    precisions = spare / rows.total * variances / (2 * variances + 1)
    statistic, expected = weights @ (squares / (2 * variances + 1)), weights @ precisions
    scale = (weights * shares) @ precisions / (2 * expected)
    return Dispersion(float(pearson / spare), float(special.chdtrc(expected / scale, statistic / scale)))


def _log_probabilities(family: "StatsmodelsFamily", y: Array, mean: Array, sizes: Array) -> Array:
    events = y * sizes
    if distribution_of(family) != "Binomial":
        return family.loglike_obs(events, mean * sizes)
    ways = special.gammaln(sizes + 1) - special.gammaln(events + 1) - special.gammaln(sizes - events + 1)
    return ways + special.xlogy(events, mean) + special.xlog1py(sizes - events, -mean)


def _profiled(saturated: Callable[[float], float], deviances: Array, size: float) -> Array:
    """The maximum over s of saturated(s) - deviance / (2 exp(s)), for each deviance.

    The best s grows with the deviance. So the costly ``saturated`` is interpolated once, at Chebyshev points between
    the best s of the smallest deviance and that of the largest.
    """

    def best(function: Callable[[float], float], deviance: float, bounds: Array | None = None) -> tuple[float, float]:
        start = np.log(deviance / size)
        search = {"bracket": (start - 0.1, start)} if bounds is None else {"bounds": bounds, "options": {"xatol": 1e-8}}
        found = optimize.minimize_scalar(lambda s: deviance / (2 * np.exp(s)) - function(s), **search)
        return found.x, -found.fun

    result, is_inexact = np.full(len(deviances), np.inf), deviances > 0
    if is_inexact.any():
        low, high = (best(saturated, end(deviances[is_inexact]))[0] for end in (np.min, np.max))
        bounds = np.array([low - 0.01, high + 0.01])
        curve = np.polynomial.Chebyshev.interpolate(np.vectorize(saturated), _DEGREE, bounds)
        result[is_inexact] = [best(curve, deviance, bounds)[1] for deviance in deviances[is_inexact]]
    return result
