"""Reading the files that people have, and writing results that are safe to open."""

from jaxcity.io.reader import Reader, ReadOptions
from jaxcity.io.results import SavedRun, read_document, read_run, write_table

__all__ = ["ReadOptions", "Reader", "SavedRun", "read_document", "read_run", "write_table"]
