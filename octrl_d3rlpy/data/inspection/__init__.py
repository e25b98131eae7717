"""A first look at a log, before anybody has named its columns. None of it needs torch."""
