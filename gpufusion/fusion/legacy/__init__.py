"""What only fits and checkpoints of older formats need."""
