"""The results object and its reports."""
