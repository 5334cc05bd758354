"""Configs: from YAML or a mapping to checked sections, and the grid of points that they span."""
