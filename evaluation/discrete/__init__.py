"""Tasks with discrete actions, beside d3rlpy's discrete algorithms."""
