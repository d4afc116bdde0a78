"""Private: the `fusionjax` command."""

from fusionjax.cli._main import main

__all__ = ["main"]
