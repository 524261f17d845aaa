"""Independent fits of many series, on local cores or a Dask cluster."""
