"""Studies, which join an estimator's arrays to the user's names and rows."""
