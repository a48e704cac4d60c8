"""Graphs over the layer for arrays in memory. Importing any of it imports Dask."""
