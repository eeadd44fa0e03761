"""Quantile regressions."""
