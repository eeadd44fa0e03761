"""Tests of linear constraints on the coefficients. By default they are tests in the encompassing model."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from macv_sm._checks import suggestion
from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.coefficients import of_constraints, param_contrasts, param_names
from macv_sm._inference.encompassing import widest_of
from macv_sm._inference.variance import Variance, moves_with, variance_of
from macv_sm._inference.wald import Inference
from macv_sm._support import Array, counted
from macv_sm._types import Constraints, ContrastResults, WaldTestResults
from macv_sm.exceptions import InputError, InputTypeError

_MARK = "\N{SECTION SIGN}"


class JointTest(NamedTuple):
    """F on ``rank`` and ``df`` degrees of freedom, or chi-squared over ``rank`` where ``df`` is infinite.

    If there is no test, ``refusal`` says why.
    """

    f: float
    rank: int
    df: float
    refusal: str = ""

    @property
    def p_value(self) -> float:
        from scipy.special import chdtrc, fdtrc

        return float(chdtrc(self.rank, self.rank * self.f) if np.isinf(self.df) else fdtrc(self.rank, self.df, self.f))


def read_constraints(names: list[str], constraints: Constraints) -> tuple[Array, Array]:
    """R and q of R params = q, by the parser that statsmodels uses."""
    import patsy

    if isinstance(constraints, pd.DataFrame | pd.Series):  # by label, and not by position
        labelled = constraints.to_frame().T if isinstance(constraints, pd.Series) else constraints
        if unknown := [label for label in labelled.columns if label not in names]:
            raise InputError(f"No coefficient is called {unknown[0]!r}. {suggestion(unknown[0], names)}")
        constraints = labelled.reindex(columns=names, fill_value=0.0).to_numpy()
    # The parser would read the cut point '-1/0' as arithmetic, so such a name gets a mark before it.
    awkward = sorted((name for name in names if name[:1] in "+-*/=,() "), key=len, reverse=True)
    spelt = [f"{_MARK}{name}" if name in awkward else name for name in names]
    try:
        parsed = patsy.DesignInfo(spelt).linear_constraint(_marked(constraints, awkward))
    except (patsy.PatsyError, ValueError, TypeError) as error:
        origin = getattr(error, "origin", None)
        word = origin.code[origin.start :].replace("=", " ").replace(",", " ").split()[:1] if origin else []
        raise InputError(
            f"Cannot read the constraints on {counted(len(names), 'coefficient')}: "
            f"{getattr(error, 'message', error)}. {suggestion(''.join(word), names)}"
        ) from None
    if not (np.isfinite(parsed.coefs).all() and np.isfinite(parsed.constants).all()):
        raise InputError("The constraints hold a missing or infinite number.")
    return parsed.coefs, parsed.constants[:, 0]


def _marked(constraints: Any, names: list[str]) -> Any:
    """A name counts where an operand may start, so that 'a -1/0' is still a difference."""
    if not names:
        return constraints
    if isinstance(constraints, str):
        pattern = rf"(^|[-+*=,(]\s*|/\s+)({'|'.join(map(re.escape, names))})(?![\w.])"
        return re.sub(pattern, rf"\1{_MARK}\2", constraints.strip())
    if isinstance(constraints, Mapping):
        return {_marked(name, names): value for name, value in constraints.items()}
    return [_marked(part, names) for part in constraints] if isinstance(constraints, list) else constraints


def _given_covariance(record: FittedAverage, matrix: Array, cov_p: ArrayLike) -> Array:
    names = param_names(record)
    given = np.asarray(cov_p.reindex(index=names, columns=names) if isinstance(cov_p, pd.DataFrame) else cov_p, float)
    if given.shape != (len(names),) * 2 or not np.isfinite(given).all():
        raise InputError(f"`cov_p` must be a matrix of numbers with a row and a column for each of {names}.")
    return matrix @ given @ matrix.T


def _degrees(record: FittedAverage, df: Array, small_sample: bool | None, argument: str) -> Array:
    """``df``, unless the caller asks for the other kind of law. They are infinite for the normal and chi-squared."""
    if not isinstance(small_sample, bool | np.bool_ | None):
        raise InputTypeError(f"`{argument}` must be True, False or None, not {small_sample!r}.")
    if small_sample is None:
        return df
    return np.where(np.isfinite(df), df, 1.0 * df_of_clusters(record)) if small_sample else np.full(df.shape, np.inf)


def cluster_count(record: FittedAverage) -> int:
    counts = [record.study.cluster_codes(clustering).max() + 1 for clustering in record.errors.clusters]
    return int(min(counts, default=record.study.estimator.rows.total_units))


def df_of_clusters(record: FittedAverage) -> int:
    return cluster_count(record) - 1 if record.errors.strata is None else record.errors.strata.df


def t_test(
    record: FittedAverage, constraints: Constraints, cov_p: ArrayLike | None, use_t: bool | None
) -> tuple[Inference, Array]:
    """The contrasts, and their values under the null. The caller's ``cov_p`` is taken as that of the average."""
    matrix, null = read_constraints(param_names(record), constraints)
    found = of_constraints(record, variance_of(record), matrix)
    if cov_p is not None:
        errors = np.sqrt(np.abs(np.diag(_given_covariance(record, matrix, cov_p))))
        df = np.where(np.isnan(found.df), np.inf, found.df)
        found = replace(found, errors=errors, tested=found.values, tested_errors=errors, df=df, is_of_full=False)
    return replace(found, df=_degrees(record, found.df, use_t, "use_t")).without_errors(found.errors == 0), null


def chi_squared(distance: Array, covariance: Array, independent: int) -> tuple[float, int]:
    """The Wald statistic and its rank, at most ``independent``. It is found in units of the errors."""
    spread = np.sqrt(np.abs(np.diag(covariance)))
    spread[spread == 0] = np.inf
    sizes, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
    held = np.flatnonzero(sizes > 1e-13)[-independent:]
    return float((((distance / spread) @ axes[:, held]) ** 2 / sizes[held]).sum()), len(held)


def joint_test(distance: Array, covariance: Array, independent: int, df: float, is_serial: bool) -> JointTest:
    """Return the Wald test of ``independent`` constraints, whose covariance has ``df`` degrees of freedom.

    By Hotelling's law, with q constraints (df - q + 1) / (q df) times the Wald statistic is F(q, df - q + 1).
    """
    if not np.isfinite(covariance).all():
        return JointTest(
            np.nan, independent, df, "they involve a coefficient that has no standard error; see summary()"
        )
    statistic, rank = chi_squared(distance, covariance, independent)
    # A series' degrees of freedom are not whole, and the law needs only that some are left.
    if is_serial and independent >= df + 1 - 1e-9:
        lacking = f"a longer series, as this has {df:.3g} degrees of freedom for them"
        lacking += ". If its residuals are not autocorrelated, use get_robustcov_results(cluster=) with the time column"
        return JointTest(np.nan, independent, np.nan, f"{independent} constraints need {lacking}")
    if not is_serial and independent > df:
        return JointTest(np.nan, independent, np.nan, f"{independent} constraints need more than {df + 1:g} clusters")
    if not rank:
        return JointTest(np.nan, independent, df, "no weighted candidate estimates them, so they have no variance")
    if np.isinf(df):
        return JointTest(statistic / rank, rank, df)
    return JointTest(statistic / rank * (df - rank + 1) / df, rank, df - rank + 1)


def joint_test_of_contrasts(variance: Variance, contrasts: Array, null: Array | float, independent: int) -> JointTest:
    centre, df = variance.tested_coef, float(variance.df_of(contrasts))
    return joint_test(
        contrasts @ centre - null, variance.covariance(contrasts, centre), independent, df, variance.is_serial
    )


def independent_count(matrix: Array, values: Array) -> int:
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    independent = int(np.linalg.matrix_rank(scaled))
    if np.linalg.matrix_rank(np.column_stack([scaled, values / (np.abs(values).max() or 1.0)])) > independent:
        raise InputError("The constraints contradict each other.")
    return independent


def _joint_test_of(record: FittedAverage, constraints: Constraints) -> JointTest:
    matrix, null = read_constraints(param_names(record), constraints)
    return joint_test_of_contrasts(
        variance_of(record), matrix @ param_contrasts(record), null, independent_count(matrix, null)
    )


def wald_test(
    record: FittedAverage, constraints: Constraints, cov_p: ArrayLike | None, use_f: bool | None, scalar: bool
) -> ContrastResults:
    (matrix, null), variance = read_constraints(param_names(record), constraints), variance_of(record)
    contrasts, independent = matrix @ param_contrasts(record), independent_count(matrix, null)
    df = float(_degrees(record, variance.df_of(contrasts), use_f, "use_f"))
    if cov_p is None:
        found = joint_test_of_contrasts(variance, contrasts, null, independent)
        if not found.refusal and np.isinf(df) != np.isinf(found.df):  # the other law was asked for
            hotellings_factor = 1.0 if np.isinf(found.df) else found.df / (found.df + found.rank - 1)
            found = found._replace(f=found.f / hotellings_factor, df=df)
    else:
        distance, covariance = contrasts @ variance.coef - null, _given_covariance(record, matrix, cov_p)
        found = joint_test(distance, covariance, independent, np.inf, False)._replace(df=np.inf if np.isnan(df) else df)
    return as_result(found, np.isinf(found.df), bool(variance.withheld), scalar)


def as_result(test: JointTest, is_chi2: bool, is_withheld: bool, scalar: bool = True) -> ContrastResults:
    """Return the test as statsmodels' ``ContrastResults``.

    Where all tests are withheld this one is NaN. Otherwise constraints that cannot be tested are refused.
    """
    from statsmodels.stats.contrast import ContrastResults

    if test.refusal and not is_withheld:
        raise InputError(f"These constraints cannot be tested: {test.refusal}.")
    statistic = test.f * (test.rank if is_chi2 else 1)
    shown = statistic if scalar else np.array([[statistic]])
    if is_chi2:
        return ContrastResults(statistic=shown, df_denom=test.rank, distribution="chi2", dist_args=(test.rank,))
    return ContrastResults(F=shown, df_num=test.rank, df_denom=min(test.df, 1e12))


def term_contrasts(record: FittedAverage) -> dict[str, Array]:
    """Return, for each term, the contrasts of the full design that give its coefficients in the encompassing model.

    Where the average itself is tested, other codings, and smaller bases of the same term, are projected on that model's
    columns.
    """
    widest, rows, contrasts = widest_of(record), record.study.estimator.varying, param_contrasts(record)
    companions, held = record.study.estimator.companions, [k for columns in widest.terms.values() for k in columns]
    inside = [column for column in held if column < rows.x.shape[1]]
    others = sorted(set(range(rows.x.shape[1])) - set(inside))
    is_of_average = record.errors.cov_type == "unconditional"
    if others and is_of_average:
        scale = np.where(rows.magnitude > 0, rows.magnitude, 1.0)
        projection = np.eye(contrasts.shape[1])
        fitted = np.linalg.lstsq(rows.x[:, inside] / scale[inside], rows.x[:, others], rcond=1e-12)[0]
        projection[:, others] = 0.0
        projection[np.ix_(inside, others)] = fitted / scale[inside, None]
        for places in companions:
            projection[np.ix_(*[list(places.values())] * 2)] = projection[np.ix_(*[list(places)] * 2)]
        contrasts = contrasts @ projection
    found = {name: contrasts[columns] for name, columns in widest.terms.items()}
    for name, matrix in found.items() if is_of_average else ():
        matrix[:, [k for other, listed in widest.rivals.items() if other != name for k in listed]] = 0.0
    if record.study.levels is not None:  # a cut point has no reason to be 0
        return found
    with_columns = {extra for places in companions for extra in places.values()}
    extras = sorted(set(range(rows.x.shape[1], len(contrasts))) - with_columns) if rows.x.shape[1] else ()
    return found | {record.study.param_names[column]: contrasts[[column]] for column in extras}


def testable_part(variance: Variance, contrasts: Array) -> Array:
    """Return the combinations of a term's coefficients that have standard errors.

    A level with one row costs the term one constraint.
    """
    from scipy.linalg import null_space

    if len(contrasts) == 1 or not (is_open := moves_with(contrasts, variance.unknown)).any():
        return np.eye(len(contrasts))
    moves = np.where(is_open[:, None], contrasts @ variance.unknown.T, 0.0)
    known = null_space((moves / np.maximum(np.abs(moves).max(axis=0), 1e-300)).T, rcond=1e-9).T
    return np.where(np.abs(known) > 1e-12, known, 0.0) if len(known) else np.eye(len(contrasts))


def joint_test_of_term(variance: Variance, contrasts: Array) -> JointTest:
    contrasts = testable_part(variance, contrasts) @ contrasts
    return joint_test_of_contrasts(variance, contrasts, 0.0, len(contrasts))


def chosen_terms(
    record: FittedAverage, skip_single: bool, combine_terms: str | Iterable[str] | None
) -> list[tuple[str, Array]]:
    """The name and the contrasts of each test."""
    param_names(record)  # before any work on a variance
    terms = term_contrasts(record)
    chosen = [(name, rows) for name, rows in terms.items() if len(rows) > 1 or not skip_single]
    for part in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
        if not (members := [rows for name, rows in terms.items() if part in name]):
            raise InputError(f"No term's name contains {part!r}. {suggestion(part, terms)}")
        chosen.append((part, np.vstack(members)))
    return chosen


def wald_test_terms(
    record: FittedAverage,
    skip_single: bool,
    extra_constraints: Iterable[tuple[str, Constraints]] | None,
    combine_terms: str | Iterable[str] | None,
) -> WaldTestResults:
    chosen, variance = chosen_terms(record, skip_single, combine_terms), variance_of(record)
    tests = [(name, joint_test_of_term(variance, rows)) for name, rows in chosen]
    tests += [(name, _joint_test_of(record, constraints)) for name, constraints in extra_constraints or ()]
    return terms_table(tests, not np.isinf(variance.df))


def terms_table(tests: list[tuple[str, JointTest]], use_f: bool) -> WaldTestResults:
    from statsmodels.stats.contrast import WaldTestResults

    rows = [(test.f * (1 if use_f else test.rank), test.p_value, test.rank, test.df) for _, test in tests]
    table = pd.DataFrame(rows, [name for name, _ in tests], ["statistic", "pvalue", "df_constraint", "df_denom"])
    return WaldTestResults(None, "F" if use_f else "chi2", None, table if use_f else table.drop(columns="df_denom"))
