"""``evaluate``: averaging against its rivals, out of sample, on the user's own data."""
