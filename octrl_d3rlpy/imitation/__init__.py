"""The logging policy: whether there is one, which of its runs to follow, and its clone."""
