"""Configs, data tables and archives."""
