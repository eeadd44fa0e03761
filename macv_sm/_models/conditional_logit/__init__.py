"""The conditional logit, for matched sets and for choices in long form."""
