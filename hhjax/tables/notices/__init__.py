"""Warnings of unused columns that would change the fit. None of them changes what is read."""
