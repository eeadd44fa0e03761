"""``ModelAverage``, which every averaging function returns. Reports are imported on first use."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, ParamSpec, Self, TypeVar, cast

import pandas as pd
from numpy.typing import ArrayLike

from macv_sm._checks import checks_keywords
from macv_sm._fitted import predictions, tables
from macv_sm._fitted.diagnostics import Diagnostics, diagnose
from macv_sm._fitted.record import FittedAverage
from macv_sm._fitted.reweighting import reweighted, with_errors
from macv_sm._inference import coefficients, hypotheses
from macv_sm._inference.adjusted import AdjustedMeans, Variables, read_grid
from macv_sm._inference.bootstrap import draw
from macv_sm._inference.conformal import conformal_interval
from macv_sm._inference.encompassing import encompassing_record
from macv_sm._inference.events import event_of
from macv_sm._inference.margins.margeff import marginal_effects
from macv_sm._inference.means import row_means
from macv_sm._inference.specifications import specifications
from macv_sm._inference.variance import variance_of
from macv_sm._inference.wald import Estimates
from macv_sm._inputs.options import CovType
from macv_sm._results.column import CoefficientTable, ModelNames, TableColumn, coefficient_column
from macv_sm._results.views import Bootstrap, MarginalEffects, Means, Prediction
from macv_sm._storage.averages import save
from macv_sm._types import (
    Axes,
    Clusters,
    Column,
    Constraints,
    ContrastResults,
    Figure,
    FilePath,
    GeoSeries,
    Results,
    Summary,
    Table,
    WaldTestResults,
)
from macv_sm._validation.performance import performance
from macv_sm._weights.regularized import ByCandidate, Regularization, shown
from macv_sm.exceptions import InputError, UnavailableError

P = ParamSpec("P")
R = TypeVar("R")


def may_be_long(method: Callable[P, R]) -> Callable[P, R]:
    """Give a result's method the progress bar and the limit on memory that its fit had."""

    @functools.wraps(method)
    def working(*args: P.args, **kwargs: P.kwargs) -> R:
        with record_of(cast(ModelAverage, args[0])).at_work():
            return method(*args, **kwargs)

    return working


class ModelAverage(CoefficientTable):
    """Candidate models, their leave-out predictions, and weights on them.

    Get one from an averaging function or from :func:`load`; the constructor is private. Every table that it
    returns is a copy.
    """

    def __init__(self, record: FittedAverage) -> None:
        self._record = record

    def __repr__(self) -> str:
        record = self._record
        return (
            f"<{type(self).__name__}: {record.study.title} of {record.study.response_name}; weight on "
            f"{len(record.heaviest)} of {len(record.weights)} candidates; criterion {record.criterion:.6g}>"
        )

    @property
    def weights(self) -> pd.Series:
        """The weight of every candidate, by label. They sum to 1."""
        return tables.weights(self._record)

    @property
    def criterion(self) -> float:
        """The summed loss of the averaged leave-out predictions."""
        return self._record.criterion

    @property
    def optimality_gap(self) -> float:
        """For a convex loss, the most by which ``criterion`` exceeds its minimum over all weights.

        For regularised weights it is the same for the criterion plus the penalty.
        """
        return self._record.optimality_gap

    @property
    def nobs(self) -> int:
        """The number of rows used or, with ``freq_weights``, of their cases."""
        return self._record.nobs

    @property
    def candidates(self) -> pd.DataFrame:
        """One row per candidate: its formula, weight, own criterion ``cv``, status and information criteria."""
        return tables.candidates(self._record)

    @property
    def cv_predictions(self) -> pd.DataFrame:
        """The leave-out predictions, rows by candidates; NaN where a candidate has none.

        For categories, and under the log score, they are the likelihoods of what was observed. With ``freq_weights``
        and folds, a row has the mean over its cases.
        """
        return tables.cv_predictions(self._record)

    @property
    def diagnostics(self) -> Diagnostics:
        """Rows dropped, candidates excluded and why, the pairs in each tier of leave-out, and the refitted ones."""
        return diagnose(self._record)

    @property
    def importance(self) -> pd.Series:
        """For each term, the summed weight of the candidates that hold it."""
        return tables.importance(self._record)

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """For each absorbed factor, its levels' averaged effects on the linear predictor.

        The first factor's include the constant, and the first level of each other is 0.
        """
        return self._record.study.fixed_effects(self._record.average)

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The averaged predictions for the rows used, on the response scale."""
        return self.predict()

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The response less ``fittedvalues``. A category counts 1 where it is observed, and else 0."""
        return predictions.residuals(self._record)

    @checks_keywords
    @may_be_long
    def predict(
        self, newdata: Table | None = None, *, offset: Column | None = None, exposure: Column | None = None
    ) -> pd.Series | pd.DataFrame:
        """The averaged prediction on the response scale; NaN for a row with a missing value.

        For categories it is their probabilities, with a column for each level. An average fitted with an offset or
        exposure needs one here, as a column of the same name or as an argument.
        """
        target = predictions.target_of(self._record, newdata, {"offset": offset, "exposure": exposure})
        return predictions.predict(self._record, target)

    @checks_keywords
    @may_be_long
    def predict_candidates(
        self, newdata: Table | None = None, *, offset: Column | None = None, exposure: Column | None = None
    ) -> pd.DataFrame:
        """Each candidate's prediction, rows by candidates (and then levels); NaN for an excluded one."""
        target = predictions.target_of(self._record, newdata, {"offset": offset, "exposure": exposure})
        return predictions.predict_candidates(self._record, target)

    @may_be_long
    def candidate(self, label: str) -> Results:
        """The candidate ``label`` as a statsmodels results object, built now."""
        return tables.candidate_results(self._record, label)

    @checks_keywords
    @may_be_long
    def reweight(self, method: str | ByCandidate, *, strength: float = 1.0, prior: ByCandidate | None = None) -> Self:
        """The same fits under other weights.

        Parameters
        ----------
        method : str, array or dict
            'optimal', 'regularized' or 'equal'; 'cv', 'qic', 'qic_modified', 'aic', 'aicc', 'qaicc' or 'bic', which
            select one candidate; 'smoothed_aic', 'smoothed_aicc', 'smoothed_qaicc', 'smoothed_bic' or 'mallows'; or the
            weights themselves, in order or by label.
        strength : float
            For 'regularized': a multiple of the penalty. 0 gives the optimal weights, and a very large one the prior.
        prior : array or dict, optional
            For 'regularized': the weights to shrink towards, in order or by label. Only their ratios count, and a
            candidate without any gets no weight. The default leans to larger candidates, and to terms that
            predict well alone.
        """
        return type(self)(reweighted(self._record, method, strength, prior))

    @property
    def regularization(self) -> Regularization | None:
        """The strength, temperature and prior of regularised weights; None under any other rule."""
        return shown(self._record.penalty, self._record.label_index())

    @property
    def model(self) -> ModelNames:
        """The names of the response and the coefficients, where statsmodels' tools look for them."""
        return ModelNames(self._record.study.response_name, list(self._record.study.param_names))

    @property
    def params(self) -> pd.Series:
        """The averaged coefficients, counting 0 where a candidate lacks a term."""
        return coefficients.params(self._record)

    @property
    def candidate_params(self) -> pd.DataFrame:
        """Every candidate's coefficients, candidates by coefficients; NaN for one that has no fit."""
        return coefficients.candidate_params(self._record)

    @property
    def cov_type(self) -> str:
        """The standard errors in force: 'encompassing' or 'unconditional'."""
        return self._record.errors.cov_type

    @property
    def encompassing(self) -> Self:
        """The model with all terms, whose tests and intervals this average reports.

        Where candidates also differ otherwise, as in their working correlation, it is the mixture of those variants
        under this average's weights. It raises ``UnavailableError`` if there is no such model. It can be saved only if
        it is among the candidates, and then opens as an average with given weights; a saved average always has it.
        """
        return type(self)(encompassing_record(self._record))

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use the t distribution, as they do under 'encompassing' and for a series."""
        return not math.isinf(self.df_resid_inference)

    @property
    def df_resid_inference(self) -> float:
        """The tests' degrees of freedom: the number of clusters less 1 or less the strata, or infinite for the normal.

        For one series it is the number of cosines, and each test has at most that many, as :meth:`t_test` shows.
        """
        return variance_of(self._record).df

    @checks_keywords
    def get_robustcov_results(
        self, cov_type: CovType | None = None, *, cluster: Clusters | None = None, strata: Column | None = None
    ) -> Self:
        """The same average with other standard errors. What is not given stays as it is.

        ``cluster`` names a column of the data, gives a value for each row, or is a list of two of those. ``strata`` are
        those of a survey, within which the clusters were sampled.
        """
        return type(self)(with_errors(self._record, cov_type, cluster, strata))

    def cov_params(self) -> pd.DataFrame:
        """The encompassing model's jackknife plus the squared distance from it, or as ``cov_type`` says."""
        return coefficients.cov_params(self._record)

    @checks_keywords
    def to_frame(self, alpha: float = 0.05, *, eform: bool = False) -> pd.DataFrame:
        """The coefficient table: ``coef``, ``std_err``, ``z``, ``p_value``, ``lower``, ``upper`` and ``full``.

        The first two are the average's. The test and the interval are those of the :attr:`encompassing` model, whose
        coefficients are ``full``. Under ``cov_type='unconditional'`` all are the average's, and ``full`` is absent.
        With ``eform`` it has odds, risk or rate ratios, their errors by the delta method, and the same tests.
        """
        return coefficients.coefficient_table(self._record, alpha, eform).to_frame()

    @checks_keywords
    def as_column(self, *, eform: bool = False) -> TableColumn:
        """The coefficients as a column for a table maker. With ``eform`` it has the ratios of :meth:`to_frame`."""
        table = functools.partial(coefficients.coefficient_table, self._record, eform=eform)
        return coefficient_column(table, self._record.text.ratio_name * eform, self)

    def _estimates(self, alpha: float) -> Estimates:
        return coefficients.coefficient_table(self._record, alpha)

    @checks_keywords
    def t_test(
        self, r_matrix: Constraints, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each linear constraint, such as ``'a = b, c = 0'``, a matrix R or (R, q), as in statsmodels.

        ``effect`` and ``sd`` are the average's. The test, the interval and ``full`` are the encompassing model's.
        """
        from macv_sm._results.contrasts import contrast_results

        return contrast_results(*hypotheses.t_test(self._record, r_matrix, cov_p, use_t))

    @checks_keywords
    def wald_test(
        self, r_matrix: Constraints, cov_p: ArrayLike | None = None, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test the constraints together: by Hotelling's F under :attr:`use_t`, and otherwise by chi-squared."""
        return hypotheses.wald_test(self._record, r_matrix, cov_p, use_f, scalar)

    @checks_keywords
    def f_test(self, r_matrix: Constraints, cov_p: ArrayLike | None = None) -> ContrastResults:
        """:meth:`wald_test` by the F distribution."""
        return self.wald_test(r_matrix, cov_p, use_f=True)

    @checks_keywords
    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Iterable[tuple[str, Constraints]] | None = None,
        combine_terms: Iterable[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """One joint test for each term, as in statsmodels. Rival sizes of a spline are one term."""
        if not scalar:
            raise InputError("The table of tests always holds plain numbers, so `scalar` must be True.")
        return hypotheses.wald_test_terms(self._record, skip_single, extra_constraints, combine_terms)

    @may_be_long
    def get_prediction(self, newdata: Table | None = None, **extras: Column | None) -> Prediction:
        """The averaged prediction with its standard error and interval. Other keywords are as in :meth:`predict`."""
        target = predictions.target_of(self._record, newdata, extras)
        return Prediction(row_means(self._record, target), target.labels, self._record.study.levels)

    @checks_keywords
    @may_be_long
    def summary(
        self, alpha: float = 0.05, *, top: int | None = 15, title: str | None = None, eform: bool = False
    ) -> Summary:
        """A statsmodels ``Summary``: print it, or use ``as_html()`` or ``as_latex()``.

        ``top`` is the most candidates to list; None lists all that have weight. ``eform`` shows ratios, as in
        :meth:`to_frame`.
        """
        from macv_sm._reports.summary import summarise

        return summarise(self._record, alpha, top, title, eform)

    @checks_keywords
    @may_be_long
    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[str, Hashable] | None = None,
        *,
        by: Column | None = None,
        dummy: bool = False,
    ) -> MarginalEffects:
        """Marginal effects of each variable on the averaged prediction, through every term that uses it.

        Parameters
        ----------
        at : 'overall', 'mean', 'median', 'zero' or 'all'
            The mean of the rows' effects; the effect at the variables' means, medians or zeros; or each row's.
        method : 'dydx', 'eyex', 'dyex' or 'eydx'
            The slope, or with the logarithm of the prediction (ey), of the variable (ex) or of both.
        atexog : dict, optional
            Values, by variable name, to set in every row.
        by : str or array, optional
            Give the effects within each of these groups of rows.
        dummy : bool
            Factors get discrete changes from their reference level. This gives numeric 0/1 variables those too.
        """
        return MarginalEffects(marginal_effects(self._record, at, method, atexog, by, dummy), self._record, self)

    def get_means(self, variables: Variables) -> Means:
        """Adjusted means: the mean prediction over all rows, with the ``variables`` set to each of their values.

        ``variables`` is a name or a list of names. A dict gives the values for each, as in ``{'age': [40, 60]}``, with
        None for all of them. A number with over 30 values needs that.
        """
        return Means(AdjustedMeans((self._record,), read_grid(self._record, variables)))

    @checks_keywords
    @may_be_long
    def specifications(self, name: str, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficient ``name`` in each candidate that has it, with that candidate's ``weight`` and ``terms``.

        ``std_err``, ``lower`` and ``upper`` are the candidate's own, from its robust covariance. They hold only if that
        candidate is right.
        """
        return specifications(self._record, name, alpha).table

    @checks_keywords
    def bootstrap(
        self, draws: int = 499, *, seed: int | None = 0, n_jobs: int | None = None, progress: bool | None = None
    ) -> Bootstrap:
        """Resample units or clusters, and repeat the whole average on each sample.

        A series is resampled in blocks of time, and spatial data by their residuals.
        """
        with self._record.at_work(progress):
            return Bootstrap(draw(self._record, draws, seed, n_jobs))

    @may_be_long
    def prediction_interval(
        self,
        newdata: Table,
        alpha: float = 0.05,
        *,
        calibration: float = 0.5,
        whole_subject: bool = False,
        seed: int | None = 0,
        **extras: Column,
    ) -> pd.DataFrame:
        """Split conformal intervals for a continuous response: ``prediction``, ``lower`` and ``upper``.

        The average is redone without the share ``calibration`` of the units, whose errors set the width;
        ``prediction`` is that average's. A row of a new subject is covered with probability at least
        1 - ``alpha``, or with ``whole_subject`` all its rows at once. Under a forward scheme the last times
        calibrate. With absorbed effects the intervals are for known levels. Other keywords are as in :meth:`predict`.
        """
        return conformal_interval(self._record, newdata, alpha, calibration, whole_subject, seed, extras)

    @may_be_long
    def performance(self, newdata: Table | None = None, *, alpha: float = 0.05, **keywords: Any) -> pd.DataFrame:
        """Measures of how well it predicts, with ``estimate``, ``std_err``, ``lower`` and ``upper`` for each.

        For a risk they include ``auc``, ``brier``, ``calibration_intercept`` and ``calibration_slope``.

        Parameters
        ----------
        newdata : DataFrame, optional
            Other rows, with their responses. Without it the average is redone without each fold of its own units in
            turn, weights and all, and judged on its predictions for those.
        times : float or list, optional
            For survival: when the risk is judged. By default, at the quartiles of the event times.
        folds, seed, n_jobs : int, optional
            Without ``newdata``: the number of folds, which is 10 by default, their seed, and the workers.
        weights, freq_weights, cluster : optional
            Those of ``newdata``, if they are not in the columns that the fit had. ``cluster`` also serves without
            it. Other keywords are as in :meth:`predict`.
        """
        return performance(self._record, newdata, alpha, keywords)

    @may_be_long
    def plot_calibration(
        self,
        newdata: Table | None = None,
        *,
        bins: int | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        **keywords: Any,
    ) -> Figure:
        """The observed against the predicted, in up to ten groups of rows or in ``bins``, and as a smooth curve.

        Categories and survival have a panel for each level or time. Other arguments are as in :meth:`performance`.
        """
        from macv_sm._reports.calibration import calibration_plot

        return calibration_plot(self._record, newdata, bins, alpha, ax, keywords)

    @may_be_long
    def save(self, path: FilePath) -> None:
        """Write the average, with the columns of data that it used, to a file that :func:`load` opens."""
        if self._record.derived_from is not None:
            raise UnavailableError(
                "This encompassing model has no file of its own. Save the average that it came from."
            )
        save([self._record], path, "average")

    def plot_weights(self, *, top: int = 20, ax: Axes | None = None) -> Figure:
        """Bars for the ``top`` heaviest candidates."""
        from macv_sm._reports import plots

        return plots.weights(self._record, top, ax)

    def plot_candidates(self, *, top: int = 30, ax: Axes | None = None) -> Figure:
        """A map of candidates by terms: rows are as tall as their weight, and coloured by the term's sign."""
        from macv_sm._reports import plots

        return plots.candidate_map(self._record, top, ax)

    def plot_importance(self, *, top: int = 30, ax: Axes | None = None) -> Figure:
        """Bars for the summed weight of each term."""
        from macv_sm._reports import plots

        return plots.importance(self._record, top, ax)

    def plot_coefficients(
        self, names: str | Iterable[str] | None = None, *, alpha: float = 0.05, ax: Axes | None = None
    ) -> Figure:
        """Each coefficient across the candidates that hold it, with the average and its interval.

        Of several, those of numeric columns are per standard deviation, and those of levels and indicators are as they
        are. By default it shows the slopes or, of over 25, those with the largest test statistics.
        """
        from macv_sm._reports.coefficient_plot import coefficients

        return coefficients(self._record, names, alpha, ax)

    @checks_keywords
    @may_be_long
    def plot_specifications(self, name: str, *, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """The sorted :meth:`specifications` above a grid of their choices, with the weighted candidates marked."""
        from macv_sm._reports.curves import specification_curve

        found = specifications(self._record, name, alpha)
        return specification_curve(found, self.to_frame(alpha).loc[name], alpha, ax)

    @checks_keywords
    def plot_event(self, variable: str, *, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """A factor's coefficients with their intervals, in the order of its levels and with the reference at 0.

        ``variable`` is its column or, if that is in several terms, one of those, such as ``'C(year):treated'``.
        """
        from macv_sm._reports.curves import event_study

        event = event_of(self._record, variable)
        return event_study(event, event.inference(self._record), alpha, ax)

    def plot_influence(self, *, label: int = 5, ax: Axes | None = None) -> Figure:
        """Each unit's part of the criterion, with the ``label`` largest named."""
        from macv_sm._reports import plots

        return plots.influence(self._record, label, ax)

    def plot_map(
        self, column: Column | None = None, *, geometry: GeoSeries | None = None, ax: Axes | None = None, **style: Any
    ) -> Figure:
        """A map of the leave-out residuals, or of ``column``: a name in the data, or values by row.

        It needs data with a geometry, or a GeoSeries as ``geometry``. Other keywords go to geopandas' ``plot``.
        """
        from macv_sm._reports.maps import choropleth

        return choropleth(self._record, column, geometry, ax, style)

    @checks_keywords
    @may_be_long
    def plot_partial(
        self,
        variable: str,
        *,
        points: int = 40,
        by: Column | None = None,
        level: Hashable | None = None,
        alpha: float | None = 0.05,
        ax: Axes | None = None,
    ) -> Figure:
        """The mean prediction as ``variable`` is set to each value, with a pointwise band unless ``alpha`` is None.

        It shows the average and its heaviest members or, with ``by``, the average within each group of rows. For
        categories it shows each level's probability. ``level`` picks one to show alone, as ``by`` needs.
        """
        from macv_sm._reports.partial_plot import partial

        return partial(self._record, variable, points, by, level, alpha, ax)


def record_of(result: ModelAverage) -> FittedAverage:
    """Return a result's record, for the package's own functions. It is not a member, as the record is not public."""
    return result._record
