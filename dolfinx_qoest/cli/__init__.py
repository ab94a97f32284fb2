"""The `qoest` command and its output folder."""

from .command import main

__all__ = ["main"]
