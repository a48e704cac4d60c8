"""Dimensions, labels and attributes: everything that knows xarray."""
