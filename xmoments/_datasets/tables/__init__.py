"""Reads Parquet, plain text and astropy's formats."""
