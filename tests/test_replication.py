"""A small seeded version of each study. The full ones are ``make replicate``."""

import numpy as np
import pandas as pd
import pytest

import macv_sm as macv
from replication import (
    coverage,
    designs,
    distributions,
    effects,
    forecasts,
    imputation,
    league,
    league_data,
    mixed,
    paper,
    regularized,
    spatial,
    survival,
    theorems,
)
from replication.common import replicate
from tests.models import survival as brute

pytestmark = pytest.mark.manual


def leading_numbers(cells):
    return cells.str.extract(r"(-?[\d.]+)")[0].astype(float)


def test_first_setting_of_table_one_is_near_the_paper():
    losses = pd.DataFrame(
        [own[0] for own in replicate(paper._design_one, 20, [0], "binomial", 100, 0.3)], columns=list(paper.METHODS)
    )
    for method, name in paper.METHODS.items():
        assert (
            abs(losses[method].mean() - paper.published(1)["binomial", 100, 0.3, name, "mean"])
            < 4 * losses[method].sem()
        )


@pytest.mark.parametrize("study", [paper.table1_means, paper.table1_quartiles, paper.table1_candidates])
def test_table_one_has_all_settings(study):
    table = study(2)
    assert len(table) == 12 and not table.astype(str).stack().str.contains("nan").any()


def test_table_two_has_seal_beside_exact():
    table = paper.table2(4).set_index(["Method", "Test share"])
    means = leading_numbers(table["Mean"])
    np.testing.assert_allclose(means["Averaging, SEAL"], means["Averaging, exact"], atol=2e-3)


@pytest.mark.parametrize("study", [designs.many_covariates, designs.correlation, designs.spatial, designs.quantile])
def test_our_designs_run(study):
    assert leading_numbers(study(2)["Averaging"]).between(0.001, 2).all()


def test_studies_of_the_spatial_models_run():
    assert leading_numbers(spatial.losses(2, (10,))["Averaging"]).between(0.8, 1.4).all()
    assert leading_numbers(spatial.coverage(4, ("error",))["2.5"]).mean() > 70


def test_case_studies_run():
    table = designs.cases(2)
    assert table["Data"].nunique() == 3 and np.isfinite(leading_numbers(table["Mean"])).all()


def test_limits_are_approached():
    ratios, weights = (leading_numbers(own) for _, own in theorems.theorems(10, (50, 1600)).iloc[:, 1:].items())
    assert 1 <= ratios[1] < min(ratios[0], 1.05) and weights[1] > max(weights[0], 0.9)


def test_the_logits_slope_is_near_the_truth_with_few_rows_a_level():
    slopes = coverage.logit_bias(2, (1000,))["1,000 units"].str.extract(r"\((.*)\)")[0].astype(float)
    assert slopes.between(0.75, 1.25).all()


def test_coverage_study_runs():
    names = ("Binary GEE, 8 clusters", "Median", "Spatial lag")
    assert leading_numbers(coverage.intervals(3, ("Ordinal", "Multinomial, 8 clusters"))["1"]).mean() > 70
    assert leading_numbers(imputation.coverage(1)["Pooled, normal regression"]).mean() > 70
    in_time = ("Least squares, two factors absorbed", "One series, AR(0.5)")
    assert leading_numbers(coverage.intervals(4, in_time)["1"]).mean() > 70
    assert leading_numbers(coverage.intervals(4, names)["1"]).mean() > 70
    assert leading_numbers(coverage.hard_cases(2)["1"]).mean() > 70
    assert leading_numbers(coverage.correlations(2, (40,))["0.5"]).mean() > 70
    assert leading_numbers(coverage.joint_tests(4, ["Least squares, 100 rows"])["5"]).item() <= 50
    assert leading_numbers(coverage.bootstrap(3, 9, names)["1"]).mean() > 70
    assert leading_numbers(coverage.predictions(3)["A new row"]).between(85, 100).all()


def test_a_contest_of_the_league_runs():
    wages = league_data.Regression("", "wages", "lwage ~ educ + exper + tenure + female")
    found = league.contest(wages, macv.datasets.load("wages"), 2)
    assert list(found.index) == ["wages, 24", "wages, 80"] and (found[league.PAPER] == 1).all()
    assert found.stack().between(0.6, 1.5).all() and len(league.standings(found)) == 6


def test_studies_of_the_regularised_rule_run():
    assert leading_numbers(regularized.with_size(3, (400,))["400"]).between(-50, 50).all()
    assert float(regularized.steadiness(3)["Ratio"][0]) < 0.5
    assert leading_numbers(designs.default_structures(2)["Regularised"]).between(0, 2).all()


def test_studies_of_survival_run():
    veterans = macv.datasets.load("veteran")
    found = survival.contest("Surv(time, status) ~ trt + karno + celltype", veterans, 80, 2)
    assert found["log"].between(8, 14).all() and found["brier"].between(0.1, 0.3).all()
    assert leading_numbers(survival.coverage(2)["Hazard ratio, strong"]).mean() > 70


def test_the_coverage_of_distributions_runs():
    assert leading_numbers(distributions.coverage(2)["Strong"]).mean() > 70
    assert leading_numbers(mixed.coverage(2)["Within"]).mean() > 70


def test_studies_of_forecast_tests_run():
    assert leading_numbers(forecasts.size(20)["Power"]).mean() > 40
    assert leading_numbers(forecasts.with_estimation(2)["Size"]).mean() < 50


def test_the_rival_lasso_meets_its_conditions_of_optimality():
    data = brute.cohort(80, kind="ties").assign(w=1.0).sort_values("stop")
    x, time, event = data[["x", "z"]].to_numpy(), data["stop"].to_numpy(), data["event"].to_numpy()
    for slopes, penalty in zip(survival.lasso_path(x, time, event, [0.1, 0.01]), [0.1, 0.01]):
        score = brute.partial_likelihood(data, slopes, False)[1] / 80
        np.testing.assert_allclose(score[slopes != 0], penalty * np.sign(slopes[slopes != 0]), 1e-3)
        assert slopes.any() and (np.abs(score[slopes == 0]) < penalty).all()


def test_studies_of_one_effect_run():
    assert leading_numbers(effects.controls(2)["`effect_average`"]).between(0, 0.5).all()
    assert leading_numbers(effects.arms(2)["Bias"]).abs().max() < 0.6
    assert leading_numbers(effects.instruments(1)["Nested covers"]).mean() > 70
