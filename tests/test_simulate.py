"""Tolerances are about four Monte Carlo standard errors."""

import numpy as np
import pytest

from macv_sm import simulate
from macv_sm.exceptions import InputError
from replication.designs import true_correlation
from tests.helpers import close, ring

AR1 = 0.3 ** np.abs(np.subtract.outer(range(4), range(4)))


def by_visit(values, visits=4):
    return np.asarray(values, dtype=float).reshape(-1, visits)


@pytest.mark.parametrize(("corr", "target"), [(0.3, AR1), (0.0, np.eye(4)), (true_correlation(), true_correlation())])
def test_binary_and_gaussian_panels(corr, target):
    binary = simulate.binary_panel(40_000, [0.2, 0.1], corr, seed=0)
    close(binary["mean"], 1 / (1 + np.exp(-0.2 - 0.1 * binary["x1"])))
    gaussian = simulate.gaussian_panel(40_000, [1, 2], corr, sigma=3, seed=0)
    for data, variance in ((binary, binary["mean"] * (1 - binary["mean"])), (gaussian, 9)):
        residuals = by_visit((data["y"] - data["mean"]) / np.sqrt(variance), len(target))
        close(residuals.mean(axis=0), 0, 0.02)
        close(np.cov(residuals.T), target, 0.03)


def test_count_panel():
    data = simulate.count_panel(40_000, [1, 0.3], 0.3, seed=0)
    residuals = by_visit((data["y"] - data["mean"]) / np.sqrt(data["mean"]))
    variances = np.cumsum(0.09 ** np.arange(4))  # each Poisson draw adds to what its mean inherits
    close(residuals.mean(axis=0), 0, 0.02)
    close(np.cov(residuals.T), AR1 * np.minimum.outer(variances, variances), 0.035)
    close(np.corrcoef(residuals.T), AR1, 0.03)
    assert data.attrs["clipped"] < simulate.count_panel(4000, [0, 1.5], 0.3, seed=0).attrs["clipped"]


def test_quantile_panel():
    data = simulate.quantile_panel(20_000, [1, 2], 0.5, q=0.2, df=3, heteroskedasticity=0.5, seed=0)
    close((data["y"] < data["quantile"]).groupby(data["x1"] > 0).mean(), 0.2, 0.012)
    errors = ((data["y"] - data["quantile"]) / np.exp(0.5 * data["x1"])).rank()
    close(np.corrcoef(by_visit(errors).T)[0, 1], 6 / np.pi * np.arcsin(0.25), 0.025)  # Spearman's, for this copula


def test_spatial_lag():
    w = ring(2000)
    data = simulate.spatial_lag(w, [1, 2], 0.6, sigma=0.5, seed=0)
    close(data["mean"], 1 + 2 * data["x1"] + 0.6 * w @ data["y"] / 4)
    close([(data["y"] - data["mean"]).mean(), (data["y"] - data["mean"]).std()], [0, 0.5], 0.045)
    with pytest.raises(InputError, match="stable"):
        simulate.spatial_lag(w, [1], 1.0)


def test_similarity_and_mean_loss():
    losses = np.array([[1.0, 2, 0], [2, 4, 1], [3, 6, 5]])
    covariances, spreads = [2, 2.5, 5], [1, 2, np.sqrt(7)]
    close(simulate.similarity(losses), np.mean(covariances) / np.mean(spreads) ** 2)
    close(simulate.mean_candidate_loss(losses), 24 / 9)
    with pytest.raises(InputError, match="positive definite"):
        simulate.gaussian_panel(5, [0], [[1, 2], [2, 1]])
