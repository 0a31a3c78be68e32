"""Estimators and tests that assume no form for the hazard."""
