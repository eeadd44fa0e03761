"""Times to an event, and a Cox model by brute force, which shares no code with the package."""

import numpy as np
import pandas as pd
from scipy import optimize


def cohort(subjects=60, seed=0, kind="plain"):
    """Columns start, stop, event, x, z, site, w, id and family."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.standard_normal(subjects), "z": 1.0 * (rng.random(subjects) < 0.5), "start": 0.0})
    time, end = rng.exponential(np.exp(-0.7 * data["x"] + 0.4 * data["z"])), rng.exponential(3, subjects)
    data = data.assign(stop=np.minimum(time, end), event=1 * (time <= end), id=np.arange(subjects), site=0, w=1.0)
    data["family"] = data["id"] // 3
    if kind in ("ties", "clusters"):
        data = data.assign(stop=np.floor(4 * data["stop"]), w=rng.uniform(0.5, 2, subjects))
    if kind in ("strata", "changing"):
        data["site"] = rng.integers(0, 2, subjects)
    if kind == "late":
        data["start"] = data["stop"] * rng.random(subjects) * (rng.random(subjects) < 0.6)
    if kind == "changing":
        cut = data["stop"] * rng.uniform(0.1, 0.9, subjects)
        data = pd.concat([data.assign(start=cut), data.assign(stop=cut, event=0, z=0.0)], ignore_index=True)
    return data


def _event_times(data, slopes, is_efron):
    """For each event: its stratum, time and weight, and the rows' shares of its risk set."""
    start, stop, event, site, w = (data[name].to_numpy() for name in ("start", "stop", "event", "site", "w"))
    risk = w * np.exp(data[["x", "z"]].to_numpy() @ slopes)
    for stratum, time in sorted(set(zip(site[event == 1], stop[event == 1]))):
        at_risk = (site == stratum) & (stop >= time) & ((start < time) | (start == 0))
        dying = at_risk & (stop == time) & (event == 1)
        for k in range(dying.sum()):
            yield stratum, time, w[dying].mean(), risk * (at_risk - is_efron * k / dying.sum() * dying)


def partial_likelihood(data, slopes, is_efron=True):
    """Its logarithm, score and information."""
    x, weights = data[["x", "z"]].to_numpy(), (data["w"] * data["event"]).to_numpy()
    value, score, information = weights @ x @ slopes, weights @ x, 0.0
    for _, _, weight, risks in _event_times(data, slopes, is_efron):
        mean = risks @ x / risks.sum()
        value, score = value - weight * np.log(risks.sum()), score - weight * mean
        information += weight * ((x - mean).T * risks) @ (x - mean) / risks.sum()
    return value, score, information


def fit(data, is_efron=True):
    slopes = np.zeros(2)
    for _ in range(6):
        _, score, information = partial_likelihood(data, slopes, is_efron)
        slopes += np.linalg.solve(information, score)
    return slopes


def firth_fit(data):
    def minus_penalised(slopes):
        value, _, information = partial_likelihood(data, slopes)
        return -value - np.linalg.slogdet(information)[1] / 2

    return optimize.minimize(
        minus_penalised, np.zeros(2), method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-13}
    ).x


def cumulative_hazard(data, slopes, is_efron=True):
    """The baseline, as a function of the stratum and the times."""
    sites, times, steps = np.array([(s, t, w / r.sum()) for s, t, w, r in _event_times(data, slopes, is_efron)]).T
    return lambda site, at: (np.asarray(at)[:, None] >= times) @ (steps * (sites == site))


def knots_of(data):
    times = data.loc[data["event"] == 1, "stop"]
    count = int(np.clip(round(len(times) ** (1 / 3)), 2, 20))
    knots = [0.0]
    for knot in np.quantile(times, np.arange(1, count) / count):
        knot = next(iter(times[np.isclose(times, knot, 1e-12, 0)]), knot)
        inside = (times <= knot) & ((times > knots[-1]) | (len(knots) == 1))
        if knot > knots[-1] and inside.sum() > 1 and (times > knot).sum() > 1:
            knots.append(knot)
    return np.array([*knots, data["stop"].max()])


def through_knots(row, knots, hazard):
    """One row's log likelihood, from its cumulative ``hazard`` at the knots."""
    hazard, piece = np.append(0, hazard[1:]), max(np.searchsorted(knots, row.stop - 1e-11), 1)
    lived = np.interp(row.stop, knots, hazard) - np.interp(row.start, knots, hazard)
    return row.event * np.log(np.diff(hazard)[piece - 1] / np.diff(knots)[piece - 1]) - lived


def left_out_by_refits(data, unit, is_efron=True):
    """Each row's log likelihood, with the slopes and the baseline from the other units."""
    found, knots = pd.Series(np.nan, data.index), {site: knots_of(rows) for site, rows in data.groupby("site")}
    for _, held in data.groupby(unit):
        others = data.drop(held.index)
        baseline = cumulative_hazard(others, slopes := fit(others, is_efron), is_efron)
        for row in held.itertuples():
            hazard = baseline(row.site, knots[row.site]) * np.exp(slopes @ [row.x, row.z])
            found[row.Index] = through_knots(row, knots[row.site], hazard)
    return found
