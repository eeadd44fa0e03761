"""The bootstrap of a whole average: fits, leave-out predictions and weights, on every draw."""

from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from macv_sm._checks import in_range, whole_number
from macv_sm._core.estimator import Estimator, Weighted
from macv_sm._core.parallel import Runner
from macv_sm._core.repeating import Procedure, repeat
from macv_sm._inputs.options import check_run_options
from macv_sm._support import Array, warn
from macv_sm.exceptions import CandidateWarning

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

    from macv_sm._results.model_average import ModelAverage


class Bootstrap:
    """What ``bootstrap`` returns. Its intervals are percentile intervals.

    Attributes
    ----------
    draws : int
        The draws that gave an average.
    failed : int
        Those in which no candidate could be fitted.
    """

    def __init__(self, result: "ModelAverage", averages: list[Weighted], failed: int) -> None:
        self._result, self._averages = result, averages
        self.draws, self.failed = len(averages), failed

    def __repr__(self) -> str:
        return f"<Bootstrap of {self._result._study.title}: {self.draws} draws>"

    @property
    def params(self) -> pd.DataFrame:
        """The averaged coefficients, draws by coefficients."""
        coef = np.array([own.weights @ own.coef for own in self._averages])
        return pd.DataFrame(self._result._study.to_params(coef), columns=self._result._names)

    @property
    def weights(self) -> pd.DataFrame:
        """The weights, draws by candidates. A draw of a search may put some on candidates not listed here."""
        positions = defaultdict(list)
        for at, candidate in enumerate(self._result._outcome.scored.candidates):
            positions[candidate].append(at)
        weights = np.zeros((self.draws, len(self._result._weights)))
        for row, own in zip(weights, self._averages):
            for candidate, weight in zip(own.candidates, own.weights):
                row[positions[candidate]] += weight / max(len(positions[candidate]), 1)
        return pd.DataFrame(weights, columns=self._result._labels)

    @property
    def importance(self) -> pd.DataFrame:
        """The terms' summed weights, draws by terms."""
        tables = [self._result._study.term_table(own.candidates) for own in self._averages]
        return pd.DataFrame(
            [own.weights @ holds for own, (_, holds) in zip(self._averages, tables)], columns=tables[0][0]
        )

    @property
    def bse(self) -> pd.Series:
        """The coefficients' standard deviations over the draws."""
        return self.params.std().rename("std_err")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for the coefficients, in columns 0 and 1."""
        params = self.params
        return pd.DataFrame(_percentiles(params.to_numpy(), alpha), params.columns)

    def weights_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each candidate's ``weight``, its interval, and the share of draws in which it had any."""
        weights = self.weights
        lower, upper = _percentiles(weights.to_numpy(), alpha).T
        return self._result.weights.to_frame().assign(lower=lower, upper=upper, share_positive=(weights > 0).mean())

    def predict(self, newdata: Any = None, alpha: float = 0.05, **extras: Any) -> pd.DataFrame:
        """The ``prediction`` with an interval for what it estimates (not for a new response).

        Other keywords are as in ``ModelAverage.predict``.
        """
        estimator, index, order = self._result._target(newdata, extras)
        bounds = _percentiles(np.array([own.predict(estimator) for own in self._averages]), alpha)
        lower, upper = (bounds if order is None else bounds[order]).T
        return self._result._predict(estimator, index, order).to_frame("prediction").assign(lower=lower, upper=upper)

    def summary(self, alpha: float = 0.05) -> "Summary":
        """The coefficients and the weights, with their intervals."""
        from macv_sm._reports.report import Report
        from macv_sm._reports.summary import frame_table

        result, bounds = self._result, {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
        weights = self.weights_int(alpha).query("weight > 0").nlargest(15, "weight")
        frames = [
            weights.rename(columns={**bounds, "share_positive": "share > 0"}).rename_axis("Candidates with weight")
        ]
        if not result._study.no_params_because:
            columns = {
                "coef": result.params,
                "std err": self.bse,
                **dict(zip(bounds.values(), self.conf_int(alpha).to_numpy().T)),
            }
            frames.insert(0, pd.DataFrame(columns).rename_axis("Averaged coefficients"))
        note = f"Percentile intervals from {self.draws} draws, each with its own fits and weights."
        note += f" {self.failed} more draws failed." if self.failed else ""
        return Report(f"Bootstrap of {result._study.title}", [frame_table(frame) for frame in frames], [note])


def _percentiles(draws: Array, alpha: float) -> Array:
    # The (B + 1) p order statistic, so that 499 draws give an exact 2.5% point.
    return np.quantile(draws, [in_range(alpha, "alpha") / 2, 1 - alpha / 2], axis=0, method="weibull").T


def _one_draw(estimator: Estimator, procedure: Procedure, fitted: Weighted, rng: np.random.Generator) -> Weighted:
    return procedure.apply(estimator.resample(rng, fitted))


def run_bootstrap(
    result: "ModelAverage", draws: int, seed: int | None, n_jobs: int | None, progress: bool | None
) -> Bootstrap:
    check_run_options(n_jobs, seed)
    arguments = result._study.estimator, result._procedure, result._outcome.weighted(result._weights)
    found = repeat(_one_draw, arguments, whole_number(draws, "draws", 2), seed, Runner(n_jobs, progress), "Draws")
    averages = [average for average in found if average is not None]
    if failed := len(found) - len(averages):
        warn(
            f"No candidate could be fitted in {failed} of {draws} draws; the intervals rest on the others.",
            CandidateWarning,
        )
    return Bootstrap(result, averages, failed)
