"""CSV, TSV, xlsx and Parquet files and pandas frames, read into tables of cells."""

from trustdro.io.files.reader import SUFFIXES, Sheet, read_many, read_sheet
from trustdro.io.files.request import Request

__all__ = ["SUFFIXES", "Request", "Sheet", "read_many", "read_sheet"]
