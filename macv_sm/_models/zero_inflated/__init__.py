"""Counts with a part for their zeros: zero-inflated and hurdle models."""
