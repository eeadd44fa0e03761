"""``ModelAverage``, which every averaging function returns. Its reports are imported on first use."""

import os
from typing import TYPE_CHECKING, Any

import pandas as pd

from macv_sm._results.inference import Inference

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

    from macv_sm._results.bootstrap import Bootstrap
    from macv_sm._results.margeff import MarginalEffects


class ModelAverage(Inference):
    """Candidate models, their leave-out predictions, and weights on them.

    Get one from an averaging function or from :func:`load`; the constructor is private.
    """

    def summary(self, alpha: float = 0.05, *, top: int | None = 15, title: str | None = None) -> "Summary":
        """A statsmodels ``Summary``: print it, or use ``as_html()`` or ``as_latex()``.

        ``top`` is the most candidates to list; None lists all that have weight.
        """
        from macv_sm._reports.summary import summarise

        return summarise(self, alpha, top, title)

    def _extra_tables(self) -> list[pd.DataFrame]:
        """Tables that a kind of average adds to the summary."""
        return []

    def get_margeff(self, *, dummy: bool = False) -> "MarginalEffects":
        """Average marginal effects of each variable on the averaged prediction.

        A variable counts through every term that uses it. Factors get discrete changes from their first
        level; ``dummy=True`` gives numeric 0/1 variables those too.
        """
        from macv_sm._results.margeff import marginal_effects

        return marginal_effects(self, dummy)

    def bootstrap(
        self,
        draws: int = 499,
        *,
        seed: int | None = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> "Bootstrap":
        """Resample units (residuals, for spatial data) and repeat the whole average on each sample."""
        from macv_sm._results.bootstrap import run_bootstrap

        return run_bootstrap(self, draws, seed, n_jobs, progress)

    def prediction_interval(
        self,
        newdata: Any,
        alpha: float = 0.05,
        *,
        calibration: float = 0.5,
        whole_subject: bool = False,
        seed: int | None = 0,
        **extras: Any,
    ) -> pd.DataFrame:
        """Split conformal intervals for a continuous response: ``prediction``, ``lower`` and ``upper``.

        The average is redone without the share ``calibration`` of the units, whose errors set the width;
        ``prediction`` is that average's. A row of a new subject is covered with probability at least
        1 - ``alpha``, or with ``whole_subject`` all its rows at once. Other keywords are as in :meth:`predict`.
        """
        from macv_sm._inference.conformal import conformal_interval

        return conformal_interval(self, newdata, alpha, calibration, whole_subject, seed, extras)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the average, with the columns of data that it used, to a file that :func:`load` opens."""
        from macv_sm._storage.averages import save

        save(self, path)

    def plot_weights(self, *, top: int = 20, ax: "Axes | None" = None) -> "Figure":
        """Bars for the ``top`` heaviest candidates."""
        from macv_sm._reports import plots

        return plots.weights(self, top, ax)

    def plot_candidates(self, *, top: int = 30, ax: "Axes | None" = None) -> "Figure":
        """A map of candidates by terms: rows are as tall as their weight, and coloured by the term's sign."""
        from macv_sm._reports import plots

        return plots.candidate_map(self, top, ax)

    def plot_importance(self, *, top: int = 30, ax: "Axes | None" = None) -> "Figure":
        """Bars for the summed weight of each term."""
        from macv_sm._reports import plots

        return plots.importance(self, top, ax)

    def plot_coefficients(self, names: Any = None, *, alpha: float = 0.05, ax: "Axes | None" = None) -> "Figure":
        """Each coefficient across the candidates that hold it, with the average and its interval."""
        from macv_sm._reports import plots

        return plots.coefficients(self, names, alpha, ax)

    def plot_influence(self, *, label: int = 5, ax: "Axes | None" = None) -> "Figure":
        """Each unit's part of the criterion, with the ``label`` largest named."""
        from macv_sm._reports import plots

        return plots.influence(self, label, ax)

    def plot_partial(self, variable: str, *, points: int = 40, ax: "Axes | None" = None) -> "Figure":
        """The mean prediction as ``variable`` is set to each value: the average and its heaviest members."""
        from macv_sm._reports import plots

        return plots.partial(self, variable, points, ax)
