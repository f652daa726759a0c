"""Reading a matrix from delimited text, and telling its header and row names from its numbers."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gsopt.sweep._notation import Notation, is_numeric, number, separator_of, thousands_of
from gsopt.sweep._text import open_text

MAX_ENTRIES = 2**28
MAX_LINE = 2**26
#: The layout and the size are judged from this many rows.
SAMPLE = 20
#: Numbers are in order by chance once in 20,000 times, if there are this many.
TELLING_RUN = 8
MISSING = re.compile(r"n/?a|null|none|missing|true|false|#.*", re.IGNORECASE)
KEY_NAME = re.compile(r"(.*[\W_])?(id|index|row|no|unnamed: 0)\.?", re.IGNORECASE)
SUMMARY_NAME = re.compile(
    r"((grand|sub|col(umn)?) ?)?(totals?|sum|mean|average|all):?", re.IGNORECASE
)
SET_HEADER = "set matrix_header to true or false"
SET_NAMES = "set matrix_row_names to true or false"


class Layout(NamedTuple):
    """What the config says of a file. None leaves it to be judged."""

    header: bool | None = None
    row_names: bool | None = None
    #: Take row names only under an empty corner, and drop an empty last column, as some
    #: folders of format 1 were started.
    literal: bool = False
    #: Let each line have its own separator and each comma be decimal, as earlier folders did.
    by_line: bool = False


class Reading(NamedTuple):
    matrix: np.ndarray
    taken: str = ""  # what was left out of it
    doubts: tuple[str, ...] = ()


class Line(NamedTuple):
    number: int
    text: str
    notation: Notation = Notation()

    @property
    def delimiter(self) -> str:
        return self.notation.separator_in(self.text)

    def fields(self) -> list[str]:
        return self.notation.fields(self.text)

    def cells(self) -> list[str]:
        """The fields, without the empty ones that a spreadsheet leaves at the end."""
        cells = self.fields()
        while cells and not cells[-1]:
            cells.pop()
        return cells


def read_text(path: Path, layout: Layout) -> Reading:
    notation = Notation() if layout.by_line else Notation(_separator_of(path))
    header, sample, doubts = _find_header(_lines(path, notation), layout)
    names = _has_row_names(header, sample, layout)
    labels = 0 if names else _text_column(sample, layout)
    columns = len(sample[0].cells()) - (labels is not None)
    titled = layout.literal or layout.header is False  # then text above says nothing of the columns
    if header and header.delimiter == sample[0].delimiter and not titled:
        doubts += _check_widths(header, sample[0], names, layout)

    def body() -> Iterator[Line]:
        lines = _lines(path, notation)
        return itertools.dropwhile(lambda line: line.number < sample[0].number, lines)

    rows = _count_rows(path, sample, body(), columns)
    if notation.separator and any(map(_has_inner_comma, body())):
        thousands, doubtful = thousands_of((line.text for line in body()), notation.separator)
        notation = notation._replace(thousands=thousands)
        if doubtful and notation.separator != ",":
            doubts.append(f"{doubtful!r} is read with a decimal comma but may mean thousands")
    matrix, last = _parse(body(), (rows, columns), labels)
    if labels is not None and SUMMARY_NAME.fullmatch(title := last.cells()[labels]):
        doubts.append(
            f"line {last.number} is read as data but is named {title!r}; remove a summary"
        )
    if header and SUMMARY_NAME.fullmatch(title := header.cells()[-1]):
        doubts.append(f"the last column is read as data but is named {title!r}; remove a summary")
    if not (header or layout.literal) and all(not line.fields()[-1] for line in sample):
        doubts.append(f"column {len(sample[0].cells()) + 1} is empty and is left out")
    if layout.header is None and not header and _looks_like_names(matrix):
        doubts.append(f"line {sample[0].number} is read as data but may be a header; {SET_HEADER}")
    keyed = header and KEY_NAME.fullmatch(header.cells()[0])
    if layout.row_names is None and not names and (keyed or _looks_like_names(matrix.T)):
        doubts.append(f"column 1 is read as data but may be row names; {SET_NAMES}")
    above = f"line {header.number} as a header" if header else "no header"
    named = "no" if labels is None else f"column {labels + 1} as"
    taken = f", with {above} and {named} row names"
    return Reading(matrix, taken, tuple(doubts))


def _find_header(
    lines: Iterator[Line], layout: Layout
) -> tuple[Line | None, list[Line], list[str]]:
    """The last line above the numbers, their first lines, and any doubt about where they start."""
    header, doubts = None, []
    for line in lines:
        if any(is_numeric(cell) for cell in line.cells()):
            break
        header = line
    else:
        held = "a header and no rows of numbers" if header else "no rows of numbers"
        raise ValueError(f"it holds {held}")
    sample = [line, *itertools.islice(lines, SAMPLE)]
    cells = line.cells()
    corner = not cells[0]
    counts = len(cells) > 2 and cells[corner:] == [*map(str, range(len(cells) - corner))]
    if layout.header is None:
        # pandas numbers its columns, and leaves the corner above row names empty.
        numeric = counts or (corner and _are_names([row.cells()[0] for row in sample[1:]]))
        if counts and not corner:
            doubts.append(f"line {line.number} is read as a header but may be data; {SET_HEADER}")
    else:
        numeric = layout.header and not (header and len(header.cells()) >= len(cells) - 1)
    if numeric and len(sample) == 1:
        raise ValueError("it holds a header and no rows of numbers")
    return (line, sample[1:], doubts) if numeric else (header, sample, doubts)


def _has_row_names(header: Line | None, sample: list[Line], layout: Layout) -> bool:
    if layout.row_names is not None:
        return layout.row_names
    if header and not header.cells()[0]:
        return True
    if layout.literal:
        return False
    firsts, first = [line.cells()[0] for line in sample], sample[0]
    if header and header.delimiter == first.delimiter and _is_short(header, first):  # as R writes
        return _are_names(firsts) or (first.text[0] == '"' and first.text.count('"') == 2)
    return all(map(_is_name, firsts))


def _text_column(sample: list[Line], layout: Layout) -> int | None:
    """The place of the one column of text, if there is one and it is not the first."""
    rows = [line.cells() for line in sample]
    if layout.by_line or layout.row_names is False or len(set(map(len, rows))) > 1 or len(rows) < 2:
        return None
    columns = enumerate(zip(*rows, strict=True))
    found = [place for place, cells in columns if all(map(_is_name, cells))]
    return found[0] if len(found) == 1 and found[0] else None


def _separator_of(path: Path) -> str:
    """Titles come first, so it goes by the later half of the first lines."""
    texts = [line.text for line in itertools.islice(_lines(path, Notation()), 2 * SAMPLE)]
    return separator_of(texts[len(texts) // 2 :])


def _has_inner_comma(line: Line) -> bool:
    return "," in line.text and (line.delimiter != "," or '"' in line.text)


def _is_short(header: Line, row: Line) -> bool:
    return len(header.cells()) == len(row.cells()) - 1


def _check_widths(header: Line, row: Line, names: bool, layout: Layout) -> list[str]:
    headings, width = header.cells(), len(row.cells())
    if width < len(headings) and (row.delimiter != " " or header.text[0] == '"'):
        raise ValueError(f"column {headings[width]!r} has no value in line {row.number}")
    if _is_short(header, row) and not names and layout.row_names is None:
        return [f"line {header.number} is one field short, so column 1 may be names; {SET_NAMES}"]
    return []


def _count_rows(path: Path, sample: list[Line], body: Iterator[Line], columns: int) -> int:
    """Refuses a file past the limit without parsing it: from its size, or else by counting."""
    if not columns:
        raise ValueError("it holds row names and no numbers")
    with open_text(path) as file:
        longest = max(len(f"{line.text}\r\n".encode(file.encoding, "replace")) for line in sample)
    most, rows = MAX_ENTRIES // columns, path.stat().st_size // longest
    if rows <= most:
        rows = sum(1 for _ in itertools.islice(body, most + 1))
    if rows > most:
        size = f"about {rows:,} rows or more of {columns:,}"
        raise ValueError(f"{size} are past the limit of {MAX_ENTRIES:,} entries")
    return rows


def _parse(
    body: Iterator[Line], shape: tuple[int, int], labels: int | None
) -> tuple[np.ndarray, Line]:
    """The numbers without the column of `labels`, and their last line."""
    matrix = np.empty(shape)
    for row, line in enumerate(body):
        cells = line.cells()
        if labels is not None and labels < len(cells):
            label = cells.pop(labels)
            if labels and is_numeric(label):
                raise ValueError(
                    f"column {labels + 1} holds text, but {label} in line {line.number}"
                )
        if len(cells) != shape[1]:
            raise ValueError(
                f"line {line.number} has {len(cells)} values, but the first has {shape[1]}"
            )
        try:
            matrix[row] = cells
        except ValueError:
            values: list[Any] = [number(cell) for cell in cells]
            if None in values:
                column = values.index(None)
                advice = f"; if it is a heading, {SET_HEADER}" * (row == 0)
                advice += f"; if it is a row name, {SET_NAMES}" * (column == 0 and labels is None)
                fault = f"line {line.number} holds {cells[column]!r}, which is not a number"
                raise ValueError(fault + advice) from None
            matrix = matrix.astype(complex, copy=False)
            matrix[row] = values
    return matrix, line


def _looks_like_names(matrix: np.ndarray) -> bool:
    """Whether the first row runs in order, as wavelengths and serial numbers do."""
    if len(matrix) < 2 or matrix.shape[1] < 3:
        return False
    first, steps = matrix[0].real, np.diff(matrix[0].real)
    if not ((steps > 0).all() or (steps < 0).all()):
        return False
    apart = np.abs(first).min() > np.abs(matrix[1:SAMPLE]).max()
    return len(first) >= TELLING_RUN or apart or np.allclose(steps, steps[0], rtol=0.01, atol=0)


def _lines(path: Path, notation: Notation) -> Iterator[Line]:
    # Only names can be in a legacy code page, and names are dropped.
    with open_text(path, errors="replace") as file:
        for place, text in enumerate(iter(lambda: file.readline(MAX_LINE), ""), 1):
            if len(text) == MAX_LINE:
                raise ValueError(f"line {place} is past the limit of {MAX_LINE:,} characters")
            text = text.strip("\r\n\x1a ").replace("\u2212", "-")
            comment = text.startswith("# ")  # unlike a spreadsheet's #DIV/0!
            if re.search(r'[^\s,;|"]', text) and not comment:
                yield Line(place, text, notation)


def _is_name(cell: str) -> bool:
    return any(map(str.isalpha, cell)) and not is_numeric(cell) and not MISSING.fullmatch(cell)


def _are_names(cells: list[str]) -> bool:
    """Whether they are all text, or count from 0 or 1."""
    counting = [[str(start + k) for k in range(len(cells))] for start in (0, 1)]
    return all(map(_is_name, cells)) or cells in counting
