"""The LP of a node, solved for many lanes: scaling, the ladder, HiGHS and verification."""
