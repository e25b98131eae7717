"""Pictures and diagnostics of a fitted model."""
