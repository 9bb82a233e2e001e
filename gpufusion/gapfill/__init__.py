"""Filling the gaps in one source, and extracting its patterns."""
