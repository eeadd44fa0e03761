"""The record of a fitted average, and what follows directly from it."""
