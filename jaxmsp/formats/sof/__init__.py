"""StochOptFormat: a policy graph in JSON, with each subproblem in MathOptFormat."""
