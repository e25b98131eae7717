"""The subcommands of ``octrl``, one to a module."""
