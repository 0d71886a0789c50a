"""A file's rows, before anything is known of the table among them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from glrsim.data.files.cells import Cell, as_text
from glrsim.errors import listing

Row = Sequence[str]
MAX_CELLS = 20_000_000  # of a workbook or a Parquet file


@dataclass
class Sheet:
    """Titles and blank rows included."""

    name: str  # how messages name the file
    rows: Sequence[Sequence[Cell]] = ()
    lines: Sequence[int] = ()
    delimiter: str | None = None  # None for a workbook or a single column
    line_word: str = "row"
    notes: list[str] = field(default_factory=list)
    computed: set[int] = field(default_factory=set)  # the lines with a formula that sums up its column
    quotes_first_cells: bool = False

    def place(self, line: int) -> str:
        return f"{self.name}, {self.line_word} {line}"

    def quoted(self, row: Sequence[Cell]) -> str:
        text = " ".join((self.delimiter or " ").join(map(as_text, row)).strip(self.delimiter).split())
        return f"'{text}'" if len(text) <= 50 else f"'{text[:47]}...'"

    def note_skipped(self, rows: Sequence[Sequence[Cell]], lines: Sequence[int], where: str) -> None:
        if skipped := [f"{self.line_word} {n} ({self.quoted(x)})" for x, n in zip(rows, lines, strict=False)]:
            self.notes.append(f"{self.name}: skipped {listing(skipped, most=4)} {where}.")


def texts_of(row: Row) -> list[str]:
    return [text for cell in row if (text := cell.strip())]
