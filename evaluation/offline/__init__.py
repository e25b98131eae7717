"""Offline RL from the logs of competent policies, beside d3rlpy's own algorithms."""
