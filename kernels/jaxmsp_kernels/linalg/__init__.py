"""The linear algebra that the kernels share: sparse products, factorisations and cheap indexing."""
