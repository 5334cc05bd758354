"""Ensembles of replicas: batches over cores and devices, and their summaries."""
