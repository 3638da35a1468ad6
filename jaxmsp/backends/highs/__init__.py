"""HiGHS as a backend, as the fallback, and for single LPs. Every answer of it is certified."""
