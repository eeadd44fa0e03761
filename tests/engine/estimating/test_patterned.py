"""Unstructured and stationary correlations in the batched engine, against statsmodels' fits and refits."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.linalg import toeplitz

import macv_sm as macv
from macv_sm._core.rows import Rows
from macv_sm._engine.estimating import patterns
from macv_sm._engine.estimating.banded import Banded
from macv_sm._results.model_average import record_of
from tests.helpers import close, panel, said, trial
from tests.models.gee import statsmodels_gee

STRUCTURES = {
    "unstructured": sm.cov_struct.Unstructured,
    "lag 1 on a grid": lambda: sm.cov_struct.Stationary(1, grid=True),
    "lag 2 by time": lambda: sm.cov_struct.Stationary(2, grid=False),
}
FAMILIES = {"gaussian": sm.families.Gaussian, "binomial": sm.families.Binomial, "count": sm.families.Poisson}


def sample(kind, subjects, shape):
    data = panel(kind, subjects, seed=3)
    if shape == "missed visits":
        data = data[(data["id"] % 5 != data["t"]) | (data["id"] % 2 == 0)].reset_index(drop=True)
    return data


def reference(data, kind, structure):
    return statsmodels_gee("y ~ x + z", data, FAMILIES[kind](), STRUCTURES[structure](), time=data["t"].to_numpy())


def average(data, kind, structure, **keywords):
    keywords |= {"family": FAMILIES[kind](), "cov_struct": STRUCTURES[structure](), "candidates": ["x + z"]}
    return macv.gee_average("y ~ x + z", "id", data, time="t", n_jobs=1, **keywords)


@pytest.mark.parametrize("shape", ["balanced", "missed visits"])
@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("kind", FAMILIES)
def test_fits_and_refits_equal_statsmodels(kind, structure, shape):
    data = sample(kind, 50, shape)
    exact, guarded = (average(data, kind, structure, cv=cv) for cv in ("exact", "seal"))
    close(exact.params, reference(data, kind, structure).params, 1e-7)
    is_out = data["id"] == 1
    close(
        exact.cv_predictions[is_out].iloc[:, 0], reference(data[~is_out], kind, structure).predict(data[is_out]), 1e-7
    )
    close(guarded.cv_predictions, exact.cv_predictions, 1e-3 * data["y"].std())


@pytest.mark.parametrize("structure", STRUCTURES)
def test_weights_act_as_through_statsmodels(structure):
    data = sample("count", 40, "missed visits").assign(w=lambda rows: rows["size"] + rows["id"] % 3)
    ours, theirs = (
        average(data, "count", structure, weights="w", engine=engine, cv=3) for engine in ("auto", "statsmodels")
    )
    close(ours.params, theirs.params, 1e-7)
    close(ours.cv_predictions, theirs.cv_predictions, 1e-6)
    exact, guarded = (average(data, "count", structure, weights="w", cv=cv) for cv in ("exact", "seal"))
    close(guarded.cv_predictions, exact.cv_predictions, 1e-3 * data["y"].std())


@pytest.mark.parametrize("structure", STRUCTURES)
def test_seal_estimates_the_correlation_again(structure):
    """Its error falls as 1 / n^3. With the correlation held fixed it would fall as 1 / n^1.5."""
    errors = []
    for subjects in (60, 480):
        data = sample("count", subjects, "missed visits")
        plain, exact = average(data, "count", structure, guard=False), average(data, "count", structure, cv="exact")
        errors.append(np.median(np.abs(plain.cv_predictions - exact.cv_predictions)))
    assert errors[0] / errors[1] > 8**2.5


@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_summary_gives_statsmodels_correlations(structure):
    data = sample("count", 50, "missed visits")
    values = np.asarray(reference(data, "count", structure).cov_struct.dep_params)
    values = values[np.triu_indices(4, 1)] if values.ndim == 2 else values[1:]
    assert ", ".join(f"{value:#.3g}" for value in values) + "." in said(average(data, "count", structure))


@pytest.mark.parametrize("weights", [None, "size"])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_candidate_never_leaves_the_root_that_was_averaged(structure, weights):
    result = average(sample("count", 50, "missed visits"), "count", structure, weights=weights)
    fit = result.candidate(result.weights.index[0])
    assert fit.converged
    close(fit.bse, result.get_robustcov_results("unconditional").bse, 1e-7)
    close(np.array(fit.fit_history["params"]) - result.params.to_numpy(), 0, 1e-7)


def test_the_trial_agrees_with_the_statsmodels_engine():
    keywords = {"cov_struct": ["unstructured", "stationary"], "candidates": ["treat + baseline"]}
    batched, slow = (trial("respiratory", cv=4, engine=engine, **keywords) for engine in ("auto", "statsmodels"))
    close(batched.candidate_params, slow.candidate_params, 1e-6)
    close(batched.cv_predictions, slow.cv_predictions, 1e-6)


@pytest.mark.parametrize("structure", ["lag 1 on a grid", "lag 2 by time"])
@pytest.mark.parametrize("keywords", [{}, {"cv": "exact"}, {"guard": False}, {"weights": "size"}])
def test_long_units_take_a_band_and_equal_whole_matrices(structure, keywords, monkeypatch):
    rng = np.random.default_rng(0)
    data = panel("count", 100).assign(id=lambda rows: np.arange(len(rows)) // 40, t=lambda rows: rows.index % 40)
    data = data[(rng.random(len(data)) < 0.9) & (data["t"] < 25 + 2 * data["id"])]
    banded = average(data, "count", structure, **keywords)
    assert isinstance(record_of(banded).study.estimator.equations(record_of(banded).candidates).correlation, Banded)
    if not keywords:
        close(banded.params, reference(data, "count", structure).params, 1e-7)
    found = banded.cv_predictions, banded.bse, banded.candidates["qic"], said(banded).partition("Working corr")[2][:90]
    monkeypatch.setattr(patterns, "_FEW_PLACES", 1000)
    dense = average(data, "count", structure, **keywords)
    close(found[0], dense.cv_predictions, 1e-7 if keywords.keys() & {"cv", "guard"} else 2e-3 * data["y"].std())
    np.testing.assert_allclose([*found[1], *found[2]], [*dense.bse, *dense.candidates["qic"]], rtol=1e-6)
    assert found[3] and found[3] in said(dense)


@pytest.mark.parametrize("alpha", [[0.2, -0.1], [0.64, 0.15], [0.8, 0.1], [-0.3, -0.25]])
def test_the_least_eigenvalue_of_a_band(alpha):
    sizes = [30, 8]
    rows = Rows(np.zeros(38), np.ones((38, 1)), np.repeat([0, 1], sizes), np.ones(1))
    band = patterns.stationary(rows, rows.visit, 2, True)
    for left_out, size in ((None, 30), (np.array([0]), 8)):
        expected = np.linalg.eigvalsh(toeplitz([1, *alpha, *[0] * (size - 3)]))[0]
        [found] = band.least_eigenvalue(np.array([alpha]), left_out)
        assert 0.01 <= found <= expected or abs(found - expected) < 1e-9
