"""Tables as people save them. What is ambiguous is refused with its place and a remedy, and never guessed."""

from rareflow.data.files import read_table
from rareflow.data.in_memory import table_of
from rareflow.data.options import ReadingOptions
from rareflow.data.table import Table

__all__ = ["ReadingOptions", "Table", "read_table", "table_of"]
