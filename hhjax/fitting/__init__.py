"""Likelihoods of household data under the SCF, their maxima and their intervals."""

LARGEST_HOUSEHOLD = 50
EXPONENTS = (-1.0, 3.0)
