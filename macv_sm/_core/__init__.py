"""The pipeline that every estimator shares: fits, leave-out matrix, weights."""
