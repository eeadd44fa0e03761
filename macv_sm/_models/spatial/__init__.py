"""Spatial autoregressions."""
