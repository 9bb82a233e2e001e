"""Means, shares above a threshold and trends, over regions and periods, with intervals."""
