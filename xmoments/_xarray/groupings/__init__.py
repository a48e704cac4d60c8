"""Which points make up each cell of a result: groups, blocks, rows and windows."""
