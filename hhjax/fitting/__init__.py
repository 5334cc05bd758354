"""Likelihoods of household data under the SCF, their maxima and their intervals."""

LARGEST_HOUSEHOLD = 50
LARGEST_EXPONENT = 3.0
