"""From a formula and a table to arrays and a candidate set."""
