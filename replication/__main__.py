"""``python -m replication [name ...]``."""

from benchmarks import pages
from replication import coverage, designs, paper, theorems

pages.run_chosen(
    {
        "replication-machine": pages.machine,
        "table2": paper.table2,
        "table1": paper.table1_means,
        "table1-quartiles": paper.table1_quartiles,
        "table1-candidates": paper.table1_candidates,
        "many-covariates": designs.many_covariates,
        "correlation": designs.correlation,
        "spatial": designs.spatial,
        "quantile": designs.quantile,
        "cases": designs.cases,
        "theorems": theorems.theorems,
        "coverage": coverage.intervals,
        "coverage-panels": coverage.in_time,
        "coverage-logit": coverage.logit_bias,
        "coverage-bootstrap": coverage.bootstrap,
        "coverage-predictions": coverage.predictions,
    }
)
