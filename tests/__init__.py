"""A regular package, as otherwise any installed one that is called tests would hide this folder."""
