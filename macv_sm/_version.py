"""The version, which the build and saved files read."""

__version__ = "0.2.0"
