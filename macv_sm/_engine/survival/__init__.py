"""Likelihoods of a time to an event, and their leave-out scores on a hazard that is constant in pieces."""
