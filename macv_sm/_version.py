"""The version, which the build and saved files read."""

__version__ = "0.3.0"
