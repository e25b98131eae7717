"""Pictures and diagnostics of a fitted model."""

from .page import write_report

__all__ = ["write_report"]
