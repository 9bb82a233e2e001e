"""Models that fuse a response with a covariate."""
