"""One node's LP as data for many lanes: its family, its scaling and its presolve."""
