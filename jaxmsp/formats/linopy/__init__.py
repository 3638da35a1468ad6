"""Models of linopy and networks of PyPSA, cut along time. Neither library is imported until it is needed."""
