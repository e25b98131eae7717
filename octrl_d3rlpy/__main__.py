"""``python -m octrl_d3rlpy`` is the ``octrl`` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
