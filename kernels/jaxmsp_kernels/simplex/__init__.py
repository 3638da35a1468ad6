"""The bounded dual simplex method, with its presolve, its search for violated cuts and its pool of warm starts."""
