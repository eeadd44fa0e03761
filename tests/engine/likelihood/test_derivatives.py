"""The derivatives of the likelihoods, by differences, and the kernel against NumPy."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pytest
from scipy import optimize, stats

import macv_sm as macv
from macv_sm._core.rows import Rows
from macv_sm._engine.estimating import compiled
from macv_sm._engine.likelihood import expansion
from macv_sm._engine.likelihood.ascent import maximise
from macv_sm._engine.likelihood.by_rows import RowLikelihood
from macv_sm._engine.likelihood.products import half_square
from macv_sm._families.negative_binomial.likelihood import NegativeBinomial
from macv_sm._models.beta.model import Beta
from macv_sm._models.multinomial.compiled import multinomial
from macv_sm._models.ordinal.likelihood import Cumulative
from macv_sm._models.ordinal.links import LINKS
from macv_sm._models.tobit.model import CensoredNormal
from macv_sm._models.zero_inflated.likelihood import TwoPartCounts
from tests.helpers import close, panel
from tests.models.categories import DISTRIBUTIONS, MODELS, graded


@dataclass(frozen=True)
class UnequalSpread(RowLikelihood):
    """A normal whose log standard deviation has a column, and a constant that must not be negative."""

    units, widths, lower_bounds = (3.0, 1.0, 0.5), (1,), (0.0,)

    def guess(self):
        return self.rows.y, 0.0, 0.4

    def derivatives(self, eta, order):
        sigma = np.exp(eta[1] + eta[2])
        r = (self.rows.y - eta[0]) / sigma
        found = {(): -(r**2) / 2 - np.log(sigma), (0,): r / sigma, (0, 0): -1 / sigma**2}
        found |= dict.fromkeys([(1,), (2,)], r**2 - 1) | dict.fromkeys([(0, 1), (0, 2)], -2 * r / sigma)
        return found | dict.fromkeys([(1, 1), (1, 2), (2, 2)], -2 * r**2)


COUNTS = ["inflated", "inflated nb2", "hurdle", "hurdle nb2"]


def rows_of(y):
    return Rows(y * 1.0, np.ones((len(y), 1)), np.arange(len(y)), np.ones(1))


def likelihood_of(model, y):
    if model in LINKS:
        return Cumulative(y, 4, LINKS[model])
    if model == "nb2":
        return NegativeBinomial(rows_of(y**2))
    if model == "tobit":
        return CensoredNormal(replace(rows_of(y), further=(y[:, None] == 3) - 1.0 * (y[:, None] == 0)))
    if model == "beta":
        return Beta(rows_of((y + 0.3) / 4))
    if model in COUNTS:
        return TwoPartCounts(rows_of(y**2), is_nb2="nb2" in model, is_hurdle="hurdle" in model)
    return multinomial(y, 4) if model == "multinomial" else UnequalSpread(rows_of(y))


@pytest.mark.parametrize("model", [*MODELS, "nb2", "unequal spread", "tobit", "beta", *COUNTS])
@pytest.mark.parametrize("kernel", ["auto", "numpy"])
def test_derivatives(model, kernel, monkeypatch):
    monkeypatch.setenv("MACV_KERNEL", kernel)
    rng, rows = np.random.default_rng(0), 37
    y, weights = np.arange(rows) % 4, rng.uniform(0.5, 2, (1, rows))
    z = np.concatenate([np.ones((1, 1, rows)), rng.normal(size=(1, 2, rows))], axis=1)
    likelihood = likelihood_of(model, y)
    design, theta = likelihood.design(z), likelihood.start(z, weights[0])
    theta, step = theta + 0.1 * rng.normal(size=theta.shape), rng.normal(size=theta.shape[1])
    with np.errstate(divide="ignore"):
        below, local, above = (
            likelihood.expanded_at(design, theta + size * step, weights) for size in (-1e-4, 0, 1e-4)
        )
        steps = np.tile(step[None, :, None], rows)
        scored = np.exp(above.log_p) if model in MODELS else likelihood.scored(likelihood.unscaled(above.eta))
        close(local.scored_after(1e-4 * steps), scored, 1e-12)

    def agree(found, differences):
        close(found, differences, 1e-5 * np.abs(differences).max())

    agree(step @ local.row_scores(), (above.log_p - below.log_p) / 2e-4)
    agree(local.score(), (local.row_scores() * weights).sum(axis=2))
    agree(-local.information() @ step, (above.score() - below.score()) / 2e-4)
    bend = (above.row_scores() - 2 * local.row_scores() + below.row_scores()) * weights / 2e-8
    agree(local.score_fall(steps, False), (below.row_scores() - above.row_scores()) * weights / 2e-4)
    agree(local.score_fall(steps, False) - local.score_fall(steps, True), bend)
    agree(half_square(local.cubic()[0], step[:, None])[:, 0], bend[0].sum(axis=1))
    agree(local.half_square_by_rows(np.array([step, 2 * step])), np.outer([1, 4], bend[0].sum(axis=1)))
    agree(local.half_cube(local.cubic()[0], step[None]), step @ bend[0].sum(axis=1))
    if model in MODELS:
        close(local.envelope(np.linalg.inv(local.information())).leverage.sum(), len(step))


@pytest.mark.parametrize("spread", [0.5, 3.0])
def test_the_solver_keeps_a_bound_from_a_start_that_is_not_concave(spread):
    rng = np.random.default_rng(0)
    z = np.concatenate([np.ones((1, 1, 50)), rng.normal(size=(1, 2, 50))], axis=1)
    likelihood, weights = UnequalSpread(rows_of(z[0, 1] + spread * rng.normal(size=50))), np.ones((1, 50))
    design, start = likelihood.design(z), np.array([[4.0, -3.0, 0.0, 5.0]])
    assert np.linalg.eigvalsh(likelihood.at(design, start, weights).information()).min() < 0

    def loss(theta):
        return -stats.norm.logpdf(
            likelihood.rows.y, 3 * theta[:2] @ z[0, :2], np.exp(theta[2] * z[0, 2] + theta[3] / 2)
        ).sum()

    best = optimize.minimize(loss, np.zeros(4), jac="3-point", bounds=[(None, None)] * 3 + [(0, None)], tol=1e-14)
    found = maximise(likelihood, design, weights, start)
    close(found.theta[0], best.x, 1e-6)
    assert (found.theta[0, -1] == 0) == (spread < 1)


@pytest.mark.parametrize("model", ["probit", "multinomial", "nb2"])
def test_a_wide_model_gets_the_same_seal_without_the_third_derivatives(model, monkeypatch):
    average = MODELS.get(model, partial(macv.glm_average, family="nb2"))
    data = graded() if model in MODELS else panel("count").eval("y = y * (1 + id % 3)")
    expected = average("y ~ x + g", data, groups="id", guard=False).cv_predictions
    monkeypatch.setattr(expansion, "MOST_FOR_CUBIC", 0)
    close(average("y ~ x + g", data, groups="id", guard=False).cv_predictions, expected, 1e-10)


@pytest.mark.parametrize("link", LINKS)
def test_links_keep_their_digits_in_both_tails(link):
    bounds, law = np.array([-30.0, -20.0, 3.0, 4.0]), DISTRIBUTIONS[link]
    expected = [law.cdf(-30), law.cdf(-20) - law.cdf(-30), law.cdf(3) - law.cdf(-20), law.sf(3) - law.sf(4), law.sf(4)]
    np.testing.assert_allclose(LINKS[link].probabilities(bounds[None, :, None]).ravel(), expected, rtol=1e-10)


@pytest.mark.parametrize("kernel", ["auto", "portable"])
@pytest.mark.parametrize("keywords", [{}, {"groups": "id", "weights": "size"}, {"guard": False}])
def test_the_kernel_is_numpy(kernel, keywords, monkeypatch):
    data, results = graded(71, 4, balanced=False), []
    for name in (kernel, "numpy"):
        monkeypatch.setenv("MACV_KERNEL", name)
        if name != "numpy" and compiled.widest_kernel() is None:
            pytest.skip("no kernel")
        results.append(MODELS["multinomial"]("y ~ x + z + g", data, **keywords))
        results.append(results[-1].bse)
    first, errors, second, expected = results
    assert first.diagnostics.tiers.equals(second.diagnostics.tiers)
    close(first.candidate_params, second.candidate_params, 1e-9)
    close(first.cv_predictions, second.cv_predictions, 1e-9)
    close(errors, expected, 1e-7)


@pytest.mark.parametrize("kernel", ["auto", "portable"])
def test_the_kernel_has_the_derivatives_of_counts(kernel, monkeypatch):
    rng, found = np.random.default_rng(0), []
    y = np.append([0, 0, 1], np.round(np.exp(rng.uniform(0, 20, 200))))
    likelihood = NegativeBinomial(rows_of(y))
    eta = [np.log(y + 0.5) + rng.normal(0, [[0.01], [1], [8]], (3, len(y))), likelihood.tau(np.c_[[0.011, 0.7, 40]])]
    for name in (kernel, "numpy"):
        monkeypatch.setenv("MACV_KERNEL", name)
        found.append(likelihood.derivatives(eta, 3))
    for key, expected in found[1].items():
        np.testing.assert_allclose(found[0][key], expected, rtol=1e-7, atol=1e-9)
