"""Reading tables as people save them. Only `read_table` is public."""

from fusionjax.io._table import read_table

__all__ = ["read_table"]
