"""Mixed models: Gaussian ones with random slopes or nested intercepts, and others with a random intercept."""
