"""Adapters for what release 1 had and release 2 did not."""
