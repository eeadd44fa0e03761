"""Cox and parametric models of a time to an event."""
