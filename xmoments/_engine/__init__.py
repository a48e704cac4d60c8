"""Takes arrays to the kernels: as states that merge, or as whole series."""
