"""The quasi-stationary lifetime, however long, from a weighted ensemble of censuses."""
