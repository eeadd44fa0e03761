"""Estimates, errors and intervals from a record."""
