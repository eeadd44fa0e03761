"""Multinomial logit models of categories that have no order."""
