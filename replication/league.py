"""The prediction league: rules for the weights against the full model, ridge and the lasso, on real regressions."""

import functools
import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV, LogisticRegression, RidgeCV
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import macv_sm as macv
from benchmarks.pages import DOCS
from benchmarks.timing import formula
from replication.league_data import LEAGUE, UNSEEN, Regression

PAPER, REGULARISED = "The paper's weights", "Regularised"
SETS = {"The league": LEAGUE, "Twelve others": UNSEEN}
# Training units for each column, and the largest share of the units.
_SIZES = ((6, 0.45), (20, 0.7))
_MOST_UNITS = 1500


def _penalised(regression: Regression) -> dict[str, Any]:
    folds = GroupKFold(5, shuffle=True, random_state=0)
    if regression.is_binary:
        lasso = LogisticRegression(l1_ratio=1, solver="liblinear", intercept_scaling=10)
        grid = {"C": np.logspace(-3, 2, 16)}
        models = [GridSearchCV(own, grid, scoring="neg_log_loss", cv=folds) for own in (LogisticRegression(), lasso)]
    else:
        by_units = {"cv": folds, "scoring": "neg_mean_squared_error"} if regression.groups else {}
        models = [RidgeCV(np.logspace(-3, 4, 30), **by_units), LassoCV(cv=folds)]
    return {name: make_pipeline(StandardScaler(), model) for name, model in zip(("Ridge", "Lasso"), models)}


def contest(regression: Regression, table: pd.DataFrame, splits: int) -> pd.DataFrame:
    """For each training size, each method's mean test loss over that of the paper's weights on the same splits."""
    data, rows = regression.columns(table), {}
    units = np.random.default_rng(0).permutation(data["unit"].unique())[:_MOST_UNITS]
    data, width = data[data["unit"].isin(units)], data.shape[1] - 2
    methods = {REGULARISED: "regularized", "Equal weights": "equal", "The full model": "full", **_penalised(regression)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", macv.exceptions.MacvWarning)
        if regression.is_binary:
            result = macv.glm_average(formula(width), data, family="binomial")
        else:
            result = macv.ols_average(formula(width), data, groups=regression.groups and "unit")
        for per_column, share in _SIZES:
            size = min(per_column * width, int(share * len(units)))
            n_jobs = -1 if splits > 2 else 1
            found = macv.evaluate(result, test_size=len(units) - size, splits=splits, methods=methods, n_jobs=n_jobs)
            losses = found.test_losses.rename(columns={"averaging": PAPER})
            rows[f"{regression.name}, {size}"] = losses.sum() / losses.notna().mul(losses[PAPER], axis=0).sum()
    return pd.DataFrame(rows).T


@functools.cache
def ratios(name: str, splits: int = 60) -> pd.DataFrame:
    return pd.concat([contest(regression, regression.table(), splits) for regression in SETS[name]])


def standings(found: pd.DataFrame) -> pd.DataFrame:
    behind = found.div(found.min(axis=1), axis=0) - 1
    columns = {
        "Loss against the paper's weights": np.expm1(np.log(found).mean()).map("{:+.1%}".format),
        "Furthest behind the best": behind.max().map("{:.0%}".format) + " (" + behind.idxmax() + ")",
        "Settings where regularised weights beat it": found.gt(found[REGULARISED], axis=0).sum().drop(REGULARISED),
    }
    return pd.DataFrame(columns, found.columns, dtype=object).fillna("").rename_axis("Method").reset_index()


def league() -> pd.DataFrame:
    return standings(ratios("The league"))


def unseen() -> pd.DataFrame:
    return standings(ratios("Twelve others"))


def picture() -> str:
    from matplotlib.figure import Figure

    figure, most = Figure(figsize=(9, 3.4), layout="constrained"), 20
    for ax, name in zip(figure.subplots(1, 2, sharey=True), SETS):
        found = ratios(name)
        for place, (method, own) in enumerate((100 * (found.div(found.min(axis=1), axis=0) - 1)).items()):
            heights, colour = place + np.linspace(-0.25, 0.25, len(own)), "#0072B2" if method == REGULARISED else "0.5"
            for marker, shown in (("o", own <= most), (">", own > most)):
                ax.scatter(own[shown].clip(upper=most), heights[shown], 16, colour, marker=marker, linewidths=0)
            ax.vlines(min(own.mean(), most), place - 0.38, place + 0.38, color="#D55E00")
        ax.set(title=name, xlabel="Test loss above the setting's best, % (bar: mean)", xlim=(-0.5, most + 0.5))
        ax.set(yticks=range(found.shape[1]), yticklabels=found.columns, ylim=(found.shape[1] - 0.5, -0.5))
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "league.png", dpi=110)
    return "![Each method's distance from the best, in every setting](league.png)"
