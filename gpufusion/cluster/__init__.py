"""Lakes, folds and replicates as tasks on dask.distributed."""
