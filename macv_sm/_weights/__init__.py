"""Weights on the simplex from a response, held-out predictions and a loss."""
