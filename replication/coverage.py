"""How often each kind of 95% interval covers the truth."""

import functools

import numpy as np
import pandas as pd

import macv_sm as macv
from benchmarks.timing import formula, lattice
from replication.common import replicate
from replication.coverage_designs import DESIGNS, POINT, TERMS, Design

EFFECTS, CORRELATIONS = (0, 1, 1.5, 2.5, 5), (0.0, 0.8)
QUANTITIES = ("Coefficient", "Marginal effect", "Mean")
_OTHER_EFFECTS = (3, 0)
_BOOTSTRAP_EFFECTS = (1, 1.5, 2.5)
_BOOTSTRAPPED = ("Least squares", "Logit", "Binary GEE", "Median", "Spatial lag", "Least squares, 8 clusters")
_PILOT_SAMPLES = 200
_SHARE_WITH_WIDTHS = 0.25  # a median needs fewer samples than a share near 1


def _widest(result: macv.ModelAverage) -> macv.ModelAverage:
    """The model with all terms alone, under the working correlation that has most weight."""
    table = result.candidates
    fitted = table[(table["n_params"] > len(TERMS)) & (table["status"] == "ok")]
    if "cov_struct" in table:
        shares = table.groupby("cov_struct")["weight"].sum()
        fitted = fitted.sort_values("cov_struct", key=lambda names: -names.map(shares), kind="stable")
    return result.reweight({fitted.index[0]: 1.0}) if len(fitted) else result


def _pilot(rng: np.random.Generator, design: Design, correlation: float) -> float:
    return _widest(design.average(design.sample(rng, np.zeros(3), correlation))).params["x1"]


@functools.cache
def _standard_error(name: str, correlation: float, samples: int) -> float:
    """The unit of the effects: the spread of the encompassing model's slope when there is no effect."""
    return float(np.std(replicate(_pilot, samples, [8, list(DESIGNS).index(name)], DESIGNS[name], correlation)))


def _bounds(result: macv.ModelAverage, design: Design) -> np.ndarray:
    prediction = result.get_prediction(POINT, **design.for_point)
    return np.array(
        [result.conf_int().loc["x1"], result.get_margeff().conf_int().loc["x1"], prediction.conf_int().iloc[0]]
    )


def _covers(bounds: np.ndarray | pd.DataFrame, truth: object) -> np.ndarray:
    """A missing interval does not."""
    lower, upper = np.asarray(bounds).T[-2:]
    return (lower <= truth) & (truth <= upper)


def _one(rng: np.random.Generator, design: Design, beta: np.ndarray, correlation: float) -> np.ndarray:
    """For each quantity, whether it is covered and its relative width; then whether the old interval covers."""
    result = design.average(data := design.sample(rng, beta, correlation))
    truth = np.array([beta[0], design.true_effects(data, beta)[0], design.true_mean(data, beta)])
    bounds = _bounds(result, design)
    own = _bounds(_widest(result), design) if rng.random() < _SHARE_WITH_WIDTHS else np.full((3, 2), np.nan)
    old = result.get_robustcov_results("unconditional").conf_int().to_numpy()[[1]]
    return np.concatenate([_covers(bounds, truth), np.ptp(bounds, axis=1) / np.ptp(own, axis=1), _covers(old, beta[0])])


@functools.cache
def _cell(name: str, effect: float, correlation: float, replications: int) -> tuple[np.ndarray, np.ndarray, float]:
    unit = _standard_error(name, correlation, min(_PILOT_SAMPLES, replications))
    stream = [9, list(DESIGNS).index(name), EFFECTS.index(effect), CORRELATIONS.index(correlation)]
    beta = unit * np.array([effect, *_OTHER_EFFECTS])
    found = np.array(replicate(_one, replications, stream, DESIGNS[name], beta, correlation))
    return found[:, :3].mean(axis=0), np.nanmedian(found[:, 3:6], axis=0), found[:, 6].mean()


def intervals(replications: int = 1000, names: tuple[str, ...] = tuple(DESIGNS)) -> pd.DataFrame:
    rows = []
    for name in names:
        cells = [[_cell(name, effect, own, replications) for own in CORRELATIONS] for effect in EFFECTS]
        for k, quantity in enumerate(QUANTITIES):
            shares = [" / ".join(f"{100 * cell[0][k]:.1f}" for cell in pair) for pair in cells]
            widest = max(cell[1][k] for pair in cells for cell in pair)
            old = "" if k else f"{100 * min(cell[2] for pair in cells for cell in pair):.1f}"
            rows.append(["" if k else name, quantity, *shares, f"{widest:.2f}", old])
    return pd.DataFrame(rows, columns=["Design", "Quantity", *map(str, EFFECTS), "Width", "Unconditional"])


def _one_bootstrap(rng: np.random.Generator, design: Design, beta: np.ndarray, draws: int) -> np.ndarray:
    result = design.average(data := design.sample(rng, beta, 0.0))
    drawn = result.bootstrap(draws, seed=int(rng.integers(2**31)), n_jobs=1)
    mean = _covers(drawn.predict(POINT, **design.for_point), design.true_mean(data, beta))
    by_method = [_covers(drawn.conf_int(method=method).loc[TERMS], beta) for method in (None, "percentile")]
    return np.concatenate([by_method[0], mean, by_method[1]])


def bootstrap(replications: int = 1000, draws: int = 29, names: tuple[str, ...] = _BOOTSTRAPPED) -> pd.DataFrame:
    rows = []
    for name in names:
        beta = _standard_error(name, 0.0, min(_PILOT_SAMPLES, replications)) * np.array(_BOOTSTRAP_EFFECTS)
        found = replicate(_one_bootstrap, replications, [10, list(DESIGNS).index(name)], DESIGNS[name], beta, draws)
        shares = 100 * np.mean(found, axis=0)
        rows.append([name, *(f"{share:.1f}" for share in (*shares[:4], shares[4:].min()))])
    return pd.DataFrame(rows, columns=["Design", *map(str, _BOOTSTRAP_EFFECTS), "Mean", "Percentile"])


def _one_conformal(rng: np.random.Generator, name: str) -> list[float]:
    beta, seed = [1.0, 0.6, 0.1, 0.0], int(rng.integers(2**31))
    if name == "Spatial lag":
        links = lattice(15, 15)
        data, neighbours = macv.simulate.spatial_lag(links, beta, 0.4, seed=rng), links.toarray()
        result = macv.sar_average(formula(3), data, links, keep="x1", n_jobs=1)
        new = macv.simulate.gaussian_panel(225, beta, visits=1, seed=rng)
        y = new["y"] + 0.4 * neighbours @ data["y"] / neighbours.sum(axis=1)
        return [_covers(result.prediction_interval(new, seed=seed, w=neighbours), y).mean(), np.nan]
    data, new = (macv.simulate.gaussian_panel(subjects, beta, 0.5, seed=rng) for subjects in (100, 200))
    average = macv.ols_average if name == "Least squares" else macv.quantreg_average
    result = average(formula(3), data, groups="subject", keep="x1", n_jobs=1)
    by_row, whole = (
        _covers(result.prediction_interval(new, whole_subject=flag, seed=seed), new["y"]) for flag in (False, True)
    )
    return [by_row.mean(), whole.groupby(new["subject"]).all().mean()]


def predictions(replications: int = 300) -> pd.DataFrame:
    rows = []
    for number, name in enumerate(("Least squares", "Median", "Spatial lag")):
        shares = 100 * np.mean(replicate(_one_conformal, replications, [11, number], name), axis=0)
        rows.append([name, *("" if np.isnan(share) else f"{share:.1f}" for share in shares)])
    return pd.DataFrame(rows, columns=["Design", "A new row", "All rows of a new subject"])
