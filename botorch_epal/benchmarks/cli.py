"""Where the `botorch-epal` script of an earlier install looks for the command."""

from botorch_epal.cli import main
from botorch_epal.cli import make_parser as _parser

__all__ = ["_parser", "main"]
