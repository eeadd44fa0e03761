"""Beta regression, for a share strictly between 0 and 1."""
