"""From labelled sources to one aligned problem."""
