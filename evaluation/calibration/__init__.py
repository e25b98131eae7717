"""Checks the verdict and its interval against the truth, on plants drawn from a seed."""
