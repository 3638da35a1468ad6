"""LPs and MILPs one at a time: their form, their certificate, the exact solver, and the only way into HiGHS."""
