"""Solving a model's stages: the choice of backend, the fallback, verification and diagnosis."""
