"""The command line: arguments, messages and exit codes."""

from sdr_jpve.cli.app import main

__all__ = ["main"]
