"""A controller as C99: the runtime's arrays become tables, beside code from the templates."""
