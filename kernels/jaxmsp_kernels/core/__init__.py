"""What all kernels share: lanes, cuts, batching, answers and their certificates."""
