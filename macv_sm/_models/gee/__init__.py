"""Generalised estimating equations and generalised linear models."""
