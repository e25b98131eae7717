"""``python -m evaluation.summary`` rewrites every generated passage from results/.

It runs no study.
"""
