"""Opening NetCDF and Zarr with checks for damage, and writing them without risk of it."""
