"""Log-linear models of the conditional variance."""
