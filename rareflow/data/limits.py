"""Sizes past which a table is refused at once."""

from rareflow.errors import ModelError

# Also of what a workbook unpacks to.
FILE_BYTES = 200_000_000
ROWS = 5_000_000
COLUMNS = 10_000


def require_size(source: str, rows: int, columns: int = 1) -> None:
    for count, limit, what in ((rows, ROWS, "rows"), (columns, COLUMNS, "columns")):
        if count > limit:
            message = f"'{source}' has more than the limit of {limit:,} {what}"
            raise ModelError("too-large", message, "keep only what the model needs, such as annual maxima")
