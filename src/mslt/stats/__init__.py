"""Estimation on arrays: likelihoods, samplers, resampling and diagnostics."""
