"""The true threshold at finite range, and the exponents there."""
