"""The `.wmoments` accessor and its methods."""
