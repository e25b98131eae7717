"""The numerics: world models, action costs and HJB solvers. Knows nothing of d3rlpy."""
