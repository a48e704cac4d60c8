"""Which points make up a cell: labels, periods, blocks and windows."""
