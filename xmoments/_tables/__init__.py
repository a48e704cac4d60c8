"""Tables in and out: Parquet, CSV and FITS. Reading them takes the extra `tables`."""
