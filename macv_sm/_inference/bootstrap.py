"""The bootstrap of a whole average: fits, leave-out predictions and weights, on every draw."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from macv_sm._checks import in_range, whole_number
from macv_sm._core.estimator import Estimator, Weighted
from macv_sm._core.parallel import Runner
from macv_sm._core.repeating import Procedure, repeat
from macv_sm._fitted import tables
from macv_sm._fitted.predictions import Target, predict
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.coefficients import param_index
from macv_sm._inputs.options import check_run_options
from macv_sm._support import Array, warn
from macv_sm.exceptions import CandidateWarning


@dataclass(frozen=True)
class Draws:
    """The ``averages`` of the draws that gave one, and the number that ``failed``."""

    record: FittedAverage
    averages: list[Weighted]
    failed: int

    def params(self) -> pd.DataFrame:
        coef = np.array([average.weights @ average.coef for average in self.averages])
        return pd.DataFrame(self.record.study.to_params(coef), columns=param_index(self.record))

    def standard_errors(self) -> pd.Series:
        return self.params().std().rename("std_err")

    def param_intervals(self, alpha: float) -> pd.DataFrame:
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

    def prediction_intervals(self, target: Target, alpha: float) -> pd.DataFrame:
        predictions = np.array([average.predict(target.estimator) for average in self.averages])
        lower, upper = target.arranged(_percentiles(predictions, alpha))
        return predict(self.record, target).to_frame("prediction").assign(lower=lower, upper=upper)


def _percentiles(draws: Array, alpha: float) -> Array:
    # The (B + 1) p order statistic, so that 499 draws give an exact 2.5% point.
    return np.quantile(draws, [in_range(alpha, "alpha") / 2, 1 - alpha / 2], axis=0, method="weibull")


def _one_draw(estimator: Estimator, procedure: Procedure, fitted: Weighted, rng: np.random.Generator) -> Weighted:
    return procedure.apply(estimator.resample(rng, fitted))


def draw(record: FittedAverage, draws: int, seed: int | None, n_jobs: int | None, progress: bool | None) -> Draws:
    check_run_options(n_jobs, seed)
    one_draw = partial(_one_draw, record.study.estimator, record.procedure, record.average)
    found = repeat(one_draw, whole_number(draws, "draws", 2), seed, Runner(n_jobs, progress), "Draws")
    averages = [average for average in found if average is not None]
    if failed := len(found) - len(averages):
        warn(
            f"No candidate could be fitted in {failed} of {draws} draws; the intervals rest on the others.",
            CandidateWarning,
        )
    return Draws(record, averages, failed)
