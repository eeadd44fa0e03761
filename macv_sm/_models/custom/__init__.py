"""Any statsmodels model, and the user's own estimating equations."""
