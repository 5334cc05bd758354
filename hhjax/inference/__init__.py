"""Maxima, profile intervals and tests, for any log-likelihood with a gradient."""
