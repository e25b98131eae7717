"""Adapters for what release 2 had. Some of release 1's names lead here too."""
