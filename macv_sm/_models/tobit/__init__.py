"""Censored normal regression."""
