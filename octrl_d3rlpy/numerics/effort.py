"""What an effort of 0 leaves of the work that needs no network."""

# The share of each large budget that is left at an effort of 0.
_HASTY_SHARE = 0.4


def budget(usual: int, effort: float) -> int:
    """A count of features, nodes or steps, which is less at an effort of 0."""
    return usual if effort else round(_HASTY_SHARE * usual)
