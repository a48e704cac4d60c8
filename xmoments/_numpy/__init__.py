"""Arrays in memory: lays them out for the kernels, tile by tile and thread by thread."""
