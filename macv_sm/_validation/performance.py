"""The measures that each kind of outcome is judged by, and their table."""

from collections.abc import Mapping
from itertools import chain
from typing import Any, cast

import numpy as np
import pandas as pd

from macv_sm._checks import in_range, suggestion
from macv_sm._fitted.predictions import aimed
from macv_sm._fitted.record import FittedAverage
from macv_sm._fitted.reweighting import with_errors
from macv_sm._inference.wald import critical_value
from macv_sm._support import Array
from macv_sm._types import Table
from macv_sm._validation import measures
from macv_sm._validation.censoring import StatusAt
from macv_sm._validation.held_out import held_out
from macv_sm._validation.measures import POSITIVE, SHARE, Measure, calibration, concordance, linked, mean
from macv_sm._validation.new_rows import on_new_rows
from macv_sm._validation.tested import LINKS, Tested
from macv_sm.exceptions import InputError, InputTypeError
from macv_sm.losses import Check, PoissonDeviance

_KEYWORDS = {"times", "folds", "seed", "n_jobs", "weights", "freq_weights", "cluster", "offset", "exposure"}


def tested_rows(
    record: FittedAverage, newdata: Table | None, keywords: Mapping[str, Any]
) -> tuple[Tested, pd.Index | None]:
    """Return the rows to judge by, and the labels of their predictions' levels or times, if they have any."""
    given = {name: value for name, value in keywords.items() if value is not None or name == "seed"}
    for name in given.keys() - _KEYWORDS:
        if newdata is None or name in ("time", "level"):
            raise InputTypeError(f"There is no keyword {name!r} here. {suggestion(name, sorted(_KEYWORDS))}")
    outcome, target = record.study.outcome, record
    if outcome == "survival":
        target = aimed(record, {"times": given.pop("times", None), "which": "risk"}, False)[0]
        _refuse_late_times(target)
    elif "times" in given:
        raise InputTypeError("`times` is for a survival average.")
    run = [given.pop(name, default) for name, default in (("folds", None), ("seed", 0), ("n_jobs", None))]
    if newdata is not None:
        if run != [None, 0, None]:
            raise InputError("`folds`, `seed` and `n_jobs` are for the average's own rows, so they take no `newdata`.")
        tested = on_new_rows(target, newdata, given)
    else:
        if (cluster := given.pop("cluster", None)) is not None:
            record = with_errors(record, None, cluster, None)
        for name in given:
            raise InputError(f"`{name}` describes new rows, so it needs `newdata`.")
        tested = held_out(record, target.study, *run)
    return tested.by_trial() if outcome == "risk" else tested, target.study.levels


def _refuse_late_times(record: FittedAverage) -> None:
    study = record.study
    assert study.levels is not None
    if (
        len(late := study.levels[study.levels > study.observed.y.max()])
        and np.isnan(record.average.predict(study.estimator)).any()
    ):
        raise InputError(
            f"`times` has {late[0]:g}, but the follow-up that was fitted ends at {study.observed.y.max():g}, after "
            "which a Cox model predicts nothing. Give `times` in the units of the response."
        )


def status_at(time: float, tested: Tested) -> StatusAt:
    status = StatusAt(time, tested.y, tested.further == 1, tested.weights)
    if not (status.y.any() and status.weights @ (1 - status.y) > 0 and status.is_known):
        who = "has had the event by" if not status.y.any() else "is still followed at"
        raise InputError(f"No row that is tested {who} the time {time:g}. Choose other `times`.")
    return status


def _of_risk(y: Array, weights: Array, tested: Tested, line: int = 0) -> dict[str, Measure]:
    risk = tested.predictions[line]
    return {
        "auc": concordance(-y, tested.ranks[line], weights),
        "brier": mean((y - risk) ** 2, weights, SHARE),
        "log_loss": mean(-linked(np.where(y == 1, risk, 1 - risk), "log"), weights, POSITIVE),
        **calibration(y, risk, tested.index[line], weights, "logit"),
        "observed_to_expected": measures.ratio(y, risk, weights),
    }


def _of_survival(tested: Tested, line: int, time: float) -> dict[str, Measure]:
    status, event = status_at(time, tested), tested.further == 1
    found = _of_risk(status.y, status.weights, tested, line)
    found = {name: status.with_estimated_weights(measure) for name, measure in found.items()}
    # Every row has a prediction, so only the observed risk needs the weights. It is Kaplan and Meier's.
    observed = status.with_estimated_weights(mean(status.y, status.weights))
    expected = mean(tested.predictions[line], tested.weights)
    value = observed.value / expected.value
    found["observed_to_expected"] = Measure(
        value, (observed.influence - value * expected.influence) / expected.value, POSITIVE
    )
    order = 2 * np.unique(tested.y, return_inverse=True)[1] + ~event
    return {**found, "concordance": concordance(order, tested.ranks[line], tested.weights, event)}


def _of_choice(tested: Tested) -> dict[str, Measure]:
    """A hit is a chosen row that is among the likeliest of its set, as many as were chosen. Tied rows share."""
    y, weights = tested.y, tested.weights
    sets = pd.DataFrame({"y": y, "chance": tested.predictions[0].round(12)}).groupby(tested.further)
    first, last = (sets["chance"].rank(end, ascending=False).to_numpy() for end in ("min", "max"))
    hits = np.clip((sets["y"].transform("sum").to_numpy() - first + 1) / (last - first + 1), 0, 1)
    found = _of_risk(y, weights, tested)
    return {
        "hit_rate": mean(hits, weights * y, SHARE),
        **{name: found[name] for name in ("brier", "calibration_slope")},
    }


def _of_categories(tested: Tested) -> dict[str, Measure]:
    chances, weights = tested.predictions, tested.weights
    is_own = tested.y == np.arange(len(chances))[:, None]
    is_likeliest = chances >= chances.max(axis=0) - 1e-12
    found = {
        "accuracy": mean((is_likeliest & is_own).sum(axis=0) / is_likeliest.sum(axis=0), weights, SHARE),
        "brier": mean(((is_own - chances) ** 2).sum(axis=0), weights, POSITIVE),
        "log_loss": mean(-linked((chances * is_own).sum(axis=0), "log"), weights, POSITIVE),
    }
    if tested.outcome == "ordinal":
        gaps = np.cumsum(is_own - chances, axis=0)[:-1]
        return {
            "concordance": concordance(-tested.y, tested.ranks[0], weights),
            **found,
            "ranked_probability_score": mean((gaps**2).mean(axis=0), weights, SHARE),
        }
    each = [concordance(~own, ranks, weights) for own, ranks in zip(is_own, tested.ranks) if own.any()]
    areas, influences, _ = zip(*each)
    return {"auc": Measure(float(np.mean(areas)), np.mean(influences, axis=0), SHARE), **found}


def _of_quantile(tested: Tested, loss: Check) -> dict[str, Measure]:
    y, (quantiles,), weights = tested.y, tested.predictions, tested.weights
    return {
        "check_loss": mean(loss.value(y, quantiles), weights, POSITIVE),
        "share_below": mean(1.0 * (y <= quantiles), weights, SHARE),
    }


def _of_mean(tested: Tested) -> dict[str, Measure]:
    y, (means,), weights = tested.y, tested.predictions, tested.weights
    found = {
        "rmse": measures.root(mean((y - means) ** 2, weights)),
        "mae": mean(np.abs(y - means), weights, POSITIVE),
        "r_squared": measures.r_squared(y, means, weights),
        **calibration(y, means, tested.index[0], weights, LINKS[tested.outcome]),
    }
    if tested.outcome == "count":
        found["observed_to_expected"] = measures.ratio(y, means, weights)
        found["poisson_deviance"] = mean(PoissonDeviance().value(y, means), weights, POSITIVE)
    return found


def _measures(record: FittedAverage, tested: Tested, line: int, time: float) -> dict[str, Measure]:
    match tested.outcome:
        case "survival":
            return _of_survival(tested, line, time)
        case "risk":
            return _of_risk(tested.y, tested.weights, tested)
        case "choice":
            return _of_choice(tested)
        case "nominal" | "ordinal":
            return _of_categories(tested)
        case "quantile":
            return _of_quantile(tested, cast(Check, record.study.default_loss))
    return _of_mean(tested)


def _variance_between_folds(influences: Array, tested: Tested) -> float:
    """Return what a measure's variance gains because each row is both tested and trained on.

    Row i moves the prediction for row j, and j moves that for i, so their errors are correlated. By the Cauchy-Schwarz
    inequality that covariance is at most the variance of the rows' influence values over training samples. The
    (folds, rows) ``influences`` under each fold's average estimate it, by the delete-a-fold jackknife.
    """
    steps = np.nan_to_num(influences) - np.nan_to_num(influences).mean(axis=0)
    return (1 - 1 / len(steps)) * sum(tested.error(step)[0] ** 2 for step in steps)


def bounds_of(measure: Measure, tested: Tested, alpha: float, added: float = 0.0) -> tuple[float, float, float]:
    """Return its standard error and its interval, with any ``added`` variance.

    At the end of its range the rows show no spread, and so give neither.
    """
    error, df = tested.error(measure.influence)
    error = np.sqrt(error**2 + added)
    if not (measure.scale.low < measure.value < measure.scale.high and error > 1e-12 * abs(measure.value)):
        error = np.nan
    reach = critical_value(df, alpha) * error * np.array([-1, 1])
    lower, upper = measure.scale.interval(np.array(measure.value), reach)
    return error, lower, upper


def _table(record: FittedAverage, tested: Tested, alpha: float, line: int = 0, time: float = np.nan) -> pd.DataFrame:
    with np.errstate(all="ignore"):
        found, *by_fold = (_measures(record, one, line, time) for one in chain([tested], tested.under_each_fold()))
        rows = []
        for name, measure in found.items():
            influences = np.array([fold[name].influence for fold in by_fold])
            added = _variance_between_folds(influences, tested) if by_fold else 0.0
            rows.append((measure.value, *bounds_of(measure, tested, alpha, added)))
    return pd.DataFrame(rows, pd.Index(list(found), name="measure"), ["estimate", "std_err", "lower", "upper"])


def performance(
    record: FittedAverage, newdata: Table | None, alpha: float, keywords: Mapping[str, Any]
) -> pd.DataFrame:
    in_range(alpha, "alpha")
    tested, times = tested_rows(record, newdata, keywords)
    if tested.outcome != "survival" or times is None:
        return _table(record, tested, alpha)
    tables = [_table(record, tested, alpha, line, time) for line, time in enumerate(times)]
    is_one = keywords.get("times") is not None and not np.ndim(keywords["times"])
    return tables[0] if is_one else pd.concat(tables, keys=times)
