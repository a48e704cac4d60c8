"""NetCDF, Zarr and URLs as they are stored, and replacing a file safely."""
