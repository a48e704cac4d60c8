"""Reads NetCDF and Zarr by CF's rules, and selects and joins their files."""
