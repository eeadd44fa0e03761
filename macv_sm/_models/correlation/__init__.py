"""Within-subject correlation structures."""
