"""The chain loop, generic moves and convergence checks."""
