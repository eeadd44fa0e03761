"""The bootstrap of a whole average: fits, leave-out predictions and weights, on every draw."""

import contextlib
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from macv_sm._checks import choose, in_range
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.capabilities import DependentUnits
from macv_sm._core.deletion.covariance import at_least
from macv_sm._core.deletion.dependence import time_blocks
from macv_sm._core.estimator import Weighted
from macv_sm._core.fits import FitFailed
from macv_sm._core.repeating import Resampling, check_repeats, repeat
from macv_sm._fitted import tables
from macv_sm._fitted.predictions import Target, long_frame
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.coefficients import coefficient_estimates, param_index
from macv_sm._inference.encompassing import cluster_ways, fit_of, widest_of
from macv_sm._inference.means import row_means
from macv_sm._inference.variance import Variance, encompassing_variance, withheld
from macv_sm._inputs.options import check_run_options
from macv_sm._inputs.sample.clusters import split_unit
from macv_sm._support import Array, plain, warn
from macv_sm.exceptions import CandidateWarning, InputError

_MOST_ALONG_A_RIDGE = 0.01


@dataclass(frozen=True)
class Draws:
    """The ``averages`` of the draws that gave one, and the number that ``failed``.

    ``encompassing`` has those draws' coefficients for each variant of that model. ``repaired`` counts the draws that
    lacked a rare level at first.
    """

    record: FittedAverage
    averages: list[Weighted]
    failed: int
    encompassing: dict[Candidate, Array]
    repaired: int

    @cached_property
    def variance(self) -> Variance:
        """The encompassing variance with the draws in place of the jackknife."""
        variance = encompassing_variance(self.record)
        if variance.withheld:
            return variance
        anchors, fewest, times = [], len(self.averages), times_in_blocks(self.record)
        df = variance.df if times is None else float(time_blocks(times).max())
        for anchor in variance.anchors:
            coef = self.encompassing[anchor.candidate]
            coef = coef[np.isfinite(coef).all(axis=1)]
            if (fewest := min(fewest, len(coef))) < max(2, len(self.averages) / 2):
                return withheld(
                    self.record, "The model with all terms fails in most draws. Use the average's conf_int()."
                )
            steps = self.record.study.estimator.straightened(coef - anchor.coef, anchor.coef)
            if (is_far := np.isnan(steps).any(axis=1)).mean() > _MOST_ALONG_A_RIDGE:
                return withheld(
                    self.record,
                    "The draws run far along a ridge of the likelihood, so their covariance would misstate the errors. "
                    "Use the average's own intervals, or method='percentile'.",
                )
            # The draws' variance of a mean of G clusters is (G - 1) / G times the unbiased one, except in half-samples.
            covariance = np.atleast_2d(np.cov(steps[~is_far].T)) * (1 if self.record.errors.strata else (df + 1) / df)
            # Drawing blocks of time or of a map misses about as much of the variance as the cosines or the jackknife.
            covariance = variance.inflation.corrected(covariance) if variance.inflation else covariance
            if isinstance(self.record.study.estimator, DependentUnits):
                # Draws from a fitted model spread around it, and so miss the bias that its sandwich allows for.
                covariance = at_least(covariance, anchor.covariance)
            anchors.append(anchor._replace(covariance=covariance))
        return replace(variance, anchors=anchors, df=df, df_of_draws=fewest - 1.0, rough=0)

    def variance_for(self, method: str | None) -> Variance | None:
        """Return the variance on which the ``method``'s intervals rest, or None for percentile intervals.

        Those are the default under the unconditional variance.
        """
        if method is None:
            return self.variance if self.record.errors.cov_type == "encompassing" else None
        return None if choose(method, ("encompassing", "percentile"), "method") == "percentile" else self.variance

    def params(self) -> pd.DataFrame:
        coef = np.array([average.mean_coef for average in self.averages])
        return pd.DataFrame(self.record.study.to_params(coef), columns=param_index(self.record))

    def standard_errors(self) -> pd.Series:
        return self.params().std().rename("std_err")

    def param_intervals(self, alpha: float, method: str | None) -> pd.DataFrame:
        if (variance := self.variance_for(method)) is not None:
            return coefficient_estimates(self.record, variance, alpha, False).intervals()
        params = self.params()
        return pd.DataFrame(_percentiles(params.to_numpy(), alpha).T, params.columns)

    def weights(self) -> pd.DataFrame:
        positions = defaultdict(list)
        for position, candidate in enumerate(self.record.candidates):
            positions[candidate].append(position)
        weights = np.zeros((len(self.averages), len(self.record.weights)))
        for row, average in zip(weights, self.averages):
            for candidate, weight in zip(average.candidates, average.weights):
                row[positions[candidate]] += weight / max(len(positions[candidate]), 1)
        return pd.DataFrame(weights, columns=self.record.label_index())

    def weight_intervals(self, alpha: float) -> pd.DataFrame:
        weights = self.weights()
        lower, upper = _percentiles(weights.to_numpy(), alpha)
        return (
            tables.weights(self.record).to_frame().assign(lower=lower, upper=upper, share_positive=(weights > 0).mean())
        )

    def importance(self) -> pd.DataFrame:
        terms = [self.record.study.term_table(average.candidates) for average in self.averages]
        shares = [average.weights @ holds for average, (_, holds) in zip(self.averages, terms)]
        return pd.DataFrame(shares, columns=terms[0][0])

    def prediction_intervals(self, target: Target, alpha: float, method: str | None) -> pd.DataFrame:
        if (variance := self.variance_for(method)) is not None or self.record.study.no_mean_errors_because:
            lower, upper = row_means(self.record, target, variance).bounds(alpha)
        else:
            predictions = np.array([average.predict(target.estimator) for average in self.averages])
            lower, upper = target.arranged(_percentiles(predictions, alpha))
        centre = target.arranged(self.record.average.predict(target.estimator))
        columns = {"prediction": centre, "lower": lower, "upper": upper}
        return long_frame(columns, target.labels, self.record.study.levels)


def _percentiles(draws: Array, alpha: float) -> Array:
    # The (B + 1) p order statistic, so that 499 draws give an exact 2.5% point.
    return np.quantile(draws, [in_range(alpha, "alpha") / 2, 1 - alpha / 2], axis=0, method="weibull")


def times_in_blocks(record: FittedAverage) -> Array | None:
    """The rows' times, if the bootstrap draws blocks of them: for a series, or a forecast without subjects."""
    rows = record.study.estimator.rows
    if record.errors.clusters or record.study.sample.grouped:
        return None
    timeline = record.recipe.scheme.timeline(rows)
    return rows.wave if record.study.sample.is_series else None if timeline is None else timeline.times


def _clusters_to_draw(record: FittedAverage) -> list[Array]:
    study, ways = record.study, cluster_ways(record)
    if (times := times_in_blocks(record)) is not None:
        return [time_blocks(times)]
    for clustering, codes in zip(record.errors.clusters, ways if study.sample.has_subjects else ()):
        if (unit := split_unit(study.estimator.rows.unit, codes)) is not None:
            raise InputError(
                f"Subject {plain(study.unit_labels[unit])!r} lies in more than one {clustering.name or 'cluster'}, and "
                "the bootstrap draws subjects whole. Use conf_int(), or get_robustcov_results(cluster=) with clusters "
                "that hold whole subjects."
            )
    return ways


def draw(record: FittedAverage, draws: int, seed: int | None, n_jobs: int | None) -> Draws:
    check_run_options(n_jobs, seed)
    draws = check_repeats(draws, "draws", 2, (len(record.heaviest) + 2) * (record.fits.coef.shape[1] + 40))
    models = []
    for candidate in widest_of(record).variants:
        with contextlib.suppress(FitFailed):
            models.append(fit_of(record, candidate).candidate)
    excluded = frozenset(record.candidates[position] for position in record.matrix.excluded)
    estimator, ways = record.restarted, _clusters_to_draw(record)
    keeps_times = not record.study.sample.grouped and record.recipe.scheme.timeline(estimator.rows) is not None
    one_draw = Resampling(
        estimator, record.procedure, record.average, ways, excluded, models, keeps_times, record.errors.strata
    )
    found = repeat(one_draw, draws, seed, record.runner_of_repeats(n_jobs), "Draws")
    done = [result for result in found if result is not None]
    if failed := len(found) - len(done):
        warn(
            f"No candidate could be fitted in {failed} of {draws} draws; the intervals rest on the others.",
            CandidateWarning,
        )
    if (wrecked := sum(result.is_wrecked for result in done)) > 0.025 * len(done):
        warn(
            f"In {wrecked} of {draws} draws some candidates lose rank or separate, as when a level is rare, which "
            "pulls those draws towards the other candidates. Merge rare levels.",
            CandidateWarning,
        )
    beside = {model: np.array([result.beside[k] for result in done]) for k, model in enumerate(models)}
    return Draws(
        record, [result.average for result in done], failed, beside, sum(result.is_repaired for result in done)
    )
