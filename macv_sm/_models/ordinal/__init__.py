"""Cumulative link models of ordered categories."""
