"""O-CTRL: offline reinforcement learning with operator models, as a d3rlpy algorithm."""
