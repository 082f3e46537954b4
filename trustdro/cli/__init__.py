"""The ``trustdro`` command. Heavy libraries are imported only once a subcommand runs."""

from trustdro.cli.commands import main

__all__ = ["main"]
