"""The steps of SDDP, for NumPy and JAX alike, and the scans that drive them over a lattice on the device."""
