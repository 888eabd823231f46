"""The sizes past which a file is refused at once, before it can fill the memory."""

import psutil

from jaxcity.errors import InputError

LOCATIONS = 500_000
MATRIX_LOCATIONS = 100_000
TABLE_ROWS = 20_000_000
TABLE_COLUMNS = 5_000
TABLE_BYTES = 4_000_000_000
LINE_BYTES = 8_000_000
SHEET_CELLS = 200_000_000


def require_within(name: str, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(
            f"{name} is past the limit of {limit:,} {what}. "
            "Check that it is the right file, then aggregate it or keep only the part you need."
        )


def require_matrix_fits(name: str, rows: int, columns: int) -> None:
    # One row and one column may hold labels.
    require_within(name, max(rows, columns) - 1, MATRIX_LOCATIONS, "locations in a matrix")
    needed, total = 8 * rows * columns, psutil.virtual_memory().total
    if needed > total:
        raise InputError(
            f"{name} needs {needed / 1e9:.1f} GB, and this machine has {total / 1e9:.1f} GB. Save "
            "it as a float64 .npy in the table's order, which --by-position reads from disk."
        )
