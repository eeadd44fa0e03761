"""The batched engine for equations of the form sum X' (a * K r) = 0 in one linear predictor."""
