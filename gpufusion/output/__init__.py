"""From predictive moments to labelled results."""
