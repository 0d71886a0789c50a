"""Tables that know their columns: a DataFrame, or a Parquet file."""

import io
from typing import Any

from glrsim.config.decoding import MEGABYTE
from glrsim.data.files.grid import Grid
from glrsim.data.files.workbook import MAX_CELLS, cell_text
from glrsim.errors import InputError


def frame_grid(frame: Any, name: str) -> Grid:
    """An index counts as columns if it has names."""
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index()
    if frame.empty:
        raise InputError("the table is empty.", place=name)
    names = [
        " ".join(map(str, each)).strip() if isinstance(each, tuple) else str(each) for each in frame.columns
    ]
    rows = list(zip(*(_cells(frame.iloc[:, at]) for at in range(len(names))), strict=True))
    return Grid(name, rows, list(range(1, len(rows) + 1)), line_word="row", names=names)


def _cells(column: Any) -> list[str]:
    if column.dtype == "float32":  # whose 0.1 is 0.10000000149 in double precision
        column = column.astype(str).astype(float)
    pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
    return ["" if is_missing else cell_text(value) for value, is_missing in pairs]


def read_parquet(content: bytes, name: str, limit: int) -> Grid:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        message = "Parquet needs the package pyarrow. Install it with: pip install 'glrsim[parquet]'"
        raise InputError(message, place=name) from None
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        sizes = file.metadata
        unpacked = sum(sizes.row_group(index).total_byte_size for index in range(sizes.num_row_groups))
        if unpacked > limit or sizes.num_rows * sizes.num_columns > MAX_CELLS:
            limits = f"{limit // MEGABYTE} MB unpacked or {MAX_CELLS:,} cells"
            raise InputError(f"this is over the limit of {limits}. Keep only the columns needed.", place=name)
        return frame_grid(file.read().to_pandas(), name)
    except (pyarrow.ArrowException, OSError):
        raise InputError("this Parquet file is damaged. Write it again.", place=name) from None
