"""The JAX kernels as backends: their data on the device, and their batches."""
