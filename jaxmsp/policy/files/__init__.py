"""The files of a policy: saved policies, SDDP.jl's cuts, series and results."""
