"""Second moments: conditional variances and within-subject correlations."""
