"""Basis functions over time and space."""
