"""Plant models behind one interface, so that any controller can be run on any of them."""
