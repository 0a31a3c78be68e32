"""Saving results to one file without pickle, and loading them without running code."""
