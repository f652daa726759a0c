"""How a text file separates and writes its numbers. One notation holds for the whole file."""

import csv
import re
from collections.abc import Iterable
from typing import NamedTuple

SEPARATORS = ";\t,| "
#: Numbers that can only have a decimal point, and only a decimal comma.
WITH_POINT = re.compile(
    r"(\d*\.(\d{1,2}|\d{4,})|(0|\d{4,})?\.\d+|\d+(,\d{3})+(,\d{3}|\.\d+))(e.*)?"
)
WITH_COMMA = re.compile(r"(\d*,(\d{1,2}|\d{4,})|(0|\d{4,})?,\d+|\d+(\.\d{3})+(\.\d{3}|,\d+))(e.*)?")
SPACED = re.compile(r"[-+]?\d{1,3}([ '\u2019\xa0\u202f]\d{3})+([.,]\d*)?")
AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


class Notation(NamedTuple):
    """None leaves it to each line, or to each cell."""

    separator: str | None = None
    thousands: str | None = None

    def separator_in(self, text: str) -> str:
        """A line without the file's separator, such as a title, has its own."""
        unquoted = re.sub(r'"[^"]*"', "", text)
        return next((mark for mark in (self.separator or "") + SEPARATORS if mark in unquoted), " ")

    def fields(self, text: str) -> list[str]:
        mark = self.separator_in(text)
        cells = split(text, mark)
        if (
            not re.search(r"[(,'\u2019\xa0\u202f]|\d \d", "\t".join(cells))
            and self.thousands != "."
        ):
            return cells
        return [self._plain(cell, mark) for cell in cells]

    def _plain(self, cell: str, separator: str) -> str:
        """As Python writes it. In a CSV, "1,200" stays unless the file shows what it means."""
        if re.fullmatch(r"\(\d[\d.,' ]*\)", cell) and not re.search(r", |\..*,.*\.", cell):
            cell = f"-{cell[1:-1]}"  # an accountant's negative
        if SPACED.fullmatch(cell):
            return re.sub(r"[^-+\d.]", "", cell.replace(",", "."))
        mark = self.thousands
        if mark and re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([^{mark}\d]\d*)?", cell):
            cell = cell.replace(mark, "")
        if "," not in cell or "." in cell:
            return cell
        unclear = separator == "," and AMBIGUOUS.fullmatch(cell) and mark != "."
        return cell if unclear else cell.replace(",", ".")


def split(text: str, separator: str) -> list[str]:
    cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def separator_of(sample: list[str]) -> str:
    """Of those in most lines, the one that leaves the largest share of numbers."""

    def numeric_share(mark: str) -> float:
        cells = [cell for text in sample for cell in split(text, mark) if cell]
        numeric = [
            is_numeric(cell) or bool(SPACED.fullmatch(cell) and mark != " ") for cell in cells
        ]
        return sum(numeric) / max(len(cells), 1)

    unquoted = [re.sub(r'"[^"]*"', "", text) for text in sample]
    usual = [
        mark for mark in SEPARATORS if 2 * sum(mark in text for text in unquoted) > len(sample)
    ]
    # Spaces stand in names and numbers too, so they come last.
    if " " in usual[1:] and numeric_share(usual[0]) > 0:
        usual.remove(" ")
    return max(usual, key=numeric_share, default=" ")


def thousands_of(lines: Iterable[str], separator: str) -> tuple[str | None, str | None]:
    """The mark between thousands, if only one fits all numbers; or else a cell that is in doubt."""
    point = comma = False
    doubtful = None
    for text in lines:
        for cell in split(text, separator):
            digits = cell.lower().strip("-+()")
            point |= bool(WITH_POINT.fullmatch(digits))
            comma |= bool(WITH_COMMA.fullmatch(digits))
            doubtful = doubtful or (cell if AMBIGUOUS.fullmatch(digits) else None)
    if point == comma:
        return None, doubtful
    return "," if point else ".", None


def number(cell: str) -> complex | None:
    """A real or complex number, as Python, MATLAB or R writes it."""
    if re.search(r"\d\.? ?[ij]\)?$", cell):
        cell = re.sub(r"i(\)?)$", r"j\1", cell.replace(" ", "").replace("+-", "-"))
        kind: type = complex
    else:
        kind = float
    try:
        return kind(cell)
    except ValueError:
        return None


def is_numeric(cell: str) -> bool:
    bare = cell.replace(",", "")
    if number(bare) is not None or number(bare.strip("()")) is not None:
        return True
    return bool(WITH_COMMA.fullmatch(cell.strip("-()")))
