"""Fixed rank kriging in space and time, as in Zou (2025), section 4.3.2."""
