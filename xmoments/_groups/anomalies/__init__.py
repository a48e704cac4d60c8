"""Fits a cycle and a trend to each series, and takes them out."""
