"""Summaries and pictures of a record."""
