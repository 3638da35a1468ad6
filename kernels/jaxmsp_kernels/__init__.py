"""Batched LP kernels: pure JAX on arrays."""
