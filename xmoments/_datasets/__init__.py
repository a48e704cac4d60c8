"""Archives and tables as Datasets, and results as files."""
