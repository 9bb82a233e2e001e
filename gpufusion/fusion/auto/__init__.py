"""The ``auto`` preset: its equation, set up from the data and free of their units."""
