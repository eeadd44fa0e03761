"""The effect of one variable: among many controls, of a 0/1 treatment, and with instruments."""

import numpy as np
import pandas as pd
from scipy import linalg, special

import macv_sm as macv
from replication.common import replicate

EFFECT = 0.5
# Rows, controls, the power at which their coefficients fall, and their shares of the variance of d and of y - 0.5 d.
CONTROL_DESIGNS = {
    "A": (100, 200, 2.0, 0.8, 0.8),
    "B": (100, 200, 2.0, 0.8, 0.2),
    "C": (150, 60, 0.5, 0.5, 0.5),
    "D": (60, 8, 2.0, 0.5, 0.5),
    "E": (100, 120, 1.0, 0.6, 0.6),
}
_RANKS = np.arange(1.0, 41)
# The first stage's coefficients, the number of controls, and the rows in a cluster.
INSTRUMENT_DESIGNS = {
    "One of strength 0.5": (0.5 * (_RANKS == 1), 0, 1),
    "0.4 / k": (0.4 / _RANKS, 0, 1),
    "All 0.08": (np.full(40, 0.08), 0, 1),
    "None": (np.zeros(40), 0, 1),
    "0.4 / k, with 50 controls": (0.4 / _RANKS, 50, 1),
    "None, with 50 controls": (np.zeros(40), 50, 1),
    "0.4 / k, in 50 clusters": (0.4 / _RANKS, 5, 4),
    "None, in 50 clusters": (np.zeros(40), 5, 4),
}


def _frame(prefix: str, columns: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(columns, columns=[f"{prefix}{k + 1}" for k in range(columns.shape[1])])


def _covers(result: macv.EffectAverage | macv.IVAverage, truth: float) -> bool:
    lower, upper = result.conf_int().iloc[0]
    return lower <= truth <= upper


def with_controls(rng: np.random.Generator, design: str) -> tuple[str, pd.DataFrame]:
    rows, count, power, *shares = CONTROL_DESIGNS[design]
    covariance, slopes = linalg.toeplitz(0.5 ** np.arange(count)), np.arange(1.0, count + 1) ** -power
    x = rng.standard_normal((rows, count)) @ np.linalg.cholesky(covariance).T
    index = x @ slopes / np.sqrt(slopes @ covariance @ slopes)
    d, rest = (np.sqrt(share / (1 - share)) * index + rng.standard_normal(rows) for share in shares)
    controls = _frame("x", x)
    return f"y ~ {' + '.join(controls)}", controls.assign(d=d, y=EFFECT * d + rest)


def _residuals(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return y - x @ np.linalg.lstsq(x, y, rcond=None)[0]


def _rigorous_lasso(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the columns that Belloni, Chernozhukov and Hansen's (2014) plug-in penalty selects. All are centred."""
    from sklearn.linear_model import Lasso

    rows, count = x.shape
    penalty = 1.1 * special.ndtri(1 - 0.1 / np.log(rows) / (2 * count)) / np.sqrt(rows)
    chosen = np.argsort(-np.abs(y @ x) / x.std(axis=0))[:5]
    for _ in range(15):
        loadings, before = np.sqrt(_residuals(x[:, chosen], y) ** 2 @ x**2 / rows), chosen
        chosen = np.flatnonzero(Lasso(penalty, fit_intercept=False).fit(x / loadings, y).coef_)
        if np.array_equal(chosen, before):
            break
    return chosen


def double_selection(data: pd.DataFrame) -> tuple[float, float]:
    """Return the estimate, and its HC1 error."""
    centred = data - data.mean()
    x, d, y = centred.drop(columns=["d", "y"]).to_numpy(), centred["d"].to_numpy(), centred["y"].to_numpy()
    chosen = x[:, np.union1d(_rigorous_lasso(x, d), _rigorous_lasso(x, y))]
    v, u = _residuals(chosen, d), _residuals(chosen, y)
    estimate, factor = v @ u / (v @ v), len(y) / (len(y) - chosen.shape[1] - 2)
    return estimate, np.sqrt(factor * np.sum((v * (u - estimate * v)) ** 2)) / (v @ v)


def _one_with_controls(rng: np.random.Generator, design: str) -> list[float]:
    formula, data = with_controls(rng, design)
    result, (rival, error) = macv.effect_average(formula, data, "d", n_jobs=1), double_selection(data)
    return [result.params["d"] - EFFECT, _covers(result, EFFECT), rival - EFFECT, abs(rival - EFFECT) < 1.96 * error]


def controls(replications: int = 500) -> pd.DataFrame:
    rows = []
    for number, (name, (size, count, power, *shares)) in enumerate(CONTROL_DESIGNS.items()):
        found = np.array(replicate(_one_with_controls, replications, [41, number], name), dtype=float)
        cells = [f"{np.sqrt(np.mean(found[:, k] ** 2)):.3f}, {found[:, k + 1].mean():.1%}" for k in (0, 2)]
        rows.append([name, size, count, f"1 / k^{power:g}", "{:.0%}, {:.0%}".format(*shares), *cells])
    headings = ["Design", "Rows", "Controls", "Coefficients", "Explained of d, y", "`effect_average`"]
    return pd.DataFrame(rows, columns=[*headings, "Double selection"])


def with_instruments(rng: np.random.Generator, design: str, rows: int = 200) -> tuple[str, pd.DataFrame]:
    """In clusters, half of the variance of every instrument, control and error is shared."""
    slopes, count, size = INSTRUMENT_DESIGNS[design]

    def draw(columns: int) -> np.ndarray:
        shared = rng.standard_normal((rows // size, columns)).repeat(size, axis=0)
        return shared if size == 1 else (shared + rng.standard_normal((rows, columns))) / np.sqrt(2)

    z, w, (first, second) = draw(len(slopes)), draw(count), draw(2).T
    confounding = w.sum(axis=1) / np.sqrt(max(count, 1))
    z[:, :3] += 0.3 * confounding[:, None]
    d = z @ slopes + confounding + first
    data = pd.concat([_frame("z", z), _frame("w", w)], axis=1)
    formula = f"y ~ {' + '.join(['1', *_frame('w', w)])} + [d ~ {' + '.join(_frame('z', z))}]"
    y = EFFECT * d + confounding + 0.8 * first + 0.6 * second
    return formula, data.assign(d=d, y=y, cluster=np.arange(rows) // size)


def _one_with_instruments(rng: np.random.Generator, design: str) -> list[float]:
    formula, data = with_instruments(rng, design)
    options = {"cluster": "cluster" if INSTRUMENT_DESIGNS[design][2] > 1 else None, "n_jobs": 1}
    nested, path = (macv.iv_average(formula, data, candidates=given, **options) for given in ("nested", None))
    jackknife = macv.iv_average(formula, data, keep=list(data.filter(regex="^z")), **options)
    estimates = [nested.comparisons["coef"].iloc[0], *(result.params["d"] for result in (jackknife, nested, path))]
    is_accepted = any(lower <= EFFECT <= upper for lower, upper in nested.anderson_rubin_set())
    shares = [is_accepted, _covers(nested, EFFECT), _covers(path, EFFECT), np.isinf(nested.conf_int()).any(axis=None)]
    ends, length = np.append(nested.anderson_rubin_set(), nested.params), np.ptp(nested.conf_int().to_numpy())
    return [
        *np.abs(np.subtract(estimates, EFFECT)),
        *shares,
        length / np.ptp(ends) if 0 < np.ptp(ends) < np.inf else np.nan,
    ]


def instruments(replications: int = 500) -> pd.DataFrame:
    rows = []
    for number, name in enumerate(INSTRUMENT_DESIGNS):
        found = np.array(replicate(_one_with_instruments, replications, [42, number], name), dtype=float)
        errors, shares = np.median(found[:, :4], axis=0), found[:, 4:-1].mean(axis=0)
        cells = [*(f"{error:.3f}" for error in errors), *(f"{share:.1%}" for share in shares)]
        rows.append([name, *cells, f"{pd.Series(found[:, -1]).dropna().median():.2f}"])
    errors = ["2SLS", "Jackknife, all", "Nested", "Path"]
    return pd.DataFrame(
        rows, columns=["Instruments", *errors, "Set covers", "Nested covers", "Path covers", "Unbounded", "Length"]
    )


# Whether the formula has the right model of the outcome and of the propensity, the outcome's family, and the rows in a
# cluster.
ARM_DESIGNS = {
    "Both right": (True, True, "gaussian", 1),
    "Outcome right": (True, False, "gaussian", 1),
    "Propensity right": (False, True, "gaussian", 1),
    "Both right, binary outcome": (True, True, "binomial", 1),
    "Both right, 100 treated or untreated clusters": (True, True, "gaussian", 5),
}


def in_arms(rng: np.random.Generator, design: str, rows: int = 500) -> pd.DataFrame:
    """A wrong model lacks a term in the absolute value of x1. The column ``effect`` has each row's own."""
    outcome_is_right, propensity_is_right, family, size = ARM_DESIGNS[design]
    x = rng.standard_normal((rows // size, 6))
    bend = np.abs(x[:, 0]) - np.sqrt(2 / np.pi)
    odds = -0.3 + x @ [0.6, -0.4, 0.2, 0, 0, 0] + (0.0 if propensity_is_right else 0.8 * bend)
    d = (rng.random(len(x)) < special.expit(odds)).astype(float)
    untreated = x @ [0.8, 0.3, 0, 0.4, 0, 0] + (0.0 if outcome_is_right else 1.2 * bend)
    means = np.array([untreated, untreated + EFFECT + 0.4 * x[:, 0]])
    means = special.expit(means) if family == "binomial" else means
    data = _frame("x", x).assign(d=d, mean=np.where(d, *means[::-1]), effect=means[1] - means[0], cluster=range(len(x)))
    data = data.loc[data.index.repeat(size)]
    noise = rng.standard_normal(rows) + (size > 1) * rng.standard_normal(len(x)).repeat(size)
    return data.assign(y=rng.binomial(1, data["mean"]) if family == "binomial" else data["mean"] + noise)


def _one_in_arms(rng: np.random.Generator, design: str, estimand: str, truth: float) -> list[float]:
    data, (*_, family, size) = in_arms(rng, design), ARM_DESIGNS[design]
    options = {"estimand": estimand, "family": family, "cluster": "cluster" if size > 1 else None, "n_jobs": 1}
    try:
        result = macv.effect_average("y ~ x1 + x2 + x3 + x4 + x5 + x6", data, "d", **options)
    except macv.exceptions.InputError:
        return [np.nan] * 3
    return [result.params["d"] - truth, _covers(result, truth), result.comparisons["coef"].iloc[0] - truth]


def arms(replications: int = 500) -> pd.DataFrame:
    rows = []
    for number, name in enumerate(ARM_DESIGNS):
        population = in_arms(np.random.default_rng([43, number]), name, 2_000_000)
        for estimand, target in (("ate", population), ("att", population[population["d"] == 1])):
            found = replicate(_one_in_arms, replications, [44, number], name, estimand, target["effect"].mean())
            errors, covered, plain = pd.DataFrame(found, dtype=float).dropna().to_numpy().T
            cells = [f"{plain.mean():+.3f}", f"{errors.mean():+.3f}", f"{errors.std():.3f}", f"{covered.mean():.1%}"]
            rows.append([name * (estimand == "ate"), estimand, *cells, replications - len(errors)])
    return pd.DataFrame(
        rows, columns=["Models", "Estimand", "Bias with no controls", "Bias", "Spread", "Covers", "Refused"]
    )
