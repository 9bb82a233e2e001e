"""The ``auto`` preset: NSD with shared terms, set up from the data and free of their units."""
