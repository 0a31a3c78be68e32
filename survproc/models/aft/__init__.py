"""Accelerated failure time models: by likelihood, ranks, least squares and MCMC."""
