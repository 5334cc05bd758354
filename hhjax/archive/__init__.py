"""Results as files, and as tables and text."""
