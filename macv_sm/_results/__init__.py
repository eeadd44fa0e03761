"""The public result classes, which only delegate."""
