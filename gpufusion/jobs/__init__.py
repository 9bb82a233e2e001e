"""One run from files to a result, as a command line or a manifest describes it."""
