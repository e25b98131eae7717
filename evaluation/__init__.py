"""Paired rollouts, stored runs and the commands that write ``results/``."""
