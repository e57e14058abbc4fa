"""Other names for the readers in `any_table` and `catalogs`."""

from .any_table import parse_table, read_table
from .catalogs import read_catalog

__all__ = ["parse_table", "read_catalog", "read_table"]
