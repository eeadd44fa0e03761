"""Solvers on arrays: least squares, and batched equations sum X' (a * K r) = 0 in one linear predictor."""
