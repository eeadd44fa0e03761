"""Likelihoods that are sums over clusters, each integrated over its random effects."""
