"""Small classic data sets. `describe` gives the columns, source and terms of each."""

from survproc.datasets.catalogue import describe, load, names

__all__ = ["describe", "load", "names"]
