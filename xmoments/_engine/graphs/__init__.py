"""The same for lazy arrays, as Dask's tasks."""
