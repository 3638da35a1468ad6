"""HiGHS as a backend and as the fallback. Every answer of it is certified."""
