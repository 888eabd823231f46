"""Reading the files that people have, and writing results that are safe to open."""

from jaxcity.io.reader import read_table, read_times
from jaxcity.io.results import SavedRun, read_document, read_run, write_table

__all__ = ["SavedRun", "read_document", "read_run", "read_table", "read_times", "write_table"]
