"""A valve that sticks, or a linkage with slack."""

import numpy as np

from ..numerics.batches import Array


def moved_stems(stems: Array, actions: Array, band: Array, shortfall: Array) -> Array:
    """A stem stays while its action is within ``band``; else it stops ``shortfall`` from it."""
    gaps = actions - stems
    return np.where(np.abs(gaps) > band, actions - np.sign(gaps) * shortfall, stems)
