"""Reading text as editors and spreadsheets save it, and writing users' text safely."""

import codecs
import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any, TextIO

from gsopt.inputs._checks import hint

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def open_text(path: Path, errors: str = "strict") -> TextIO:
    """Open UTF-8, UTF-16 or UTF-32 text with any line ending."""
    with path.open("rb") as file:
        start = file.read(4)
    encoding = next((name for mark, name in MARKS.items() if start.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in start[:2]:
        encoding = "utf-16-be" if start[0] == 0 else "utf-16-le"
    return path.open(encoding=encoding, errors=errors)


def as_cell(text: str) -> str:
    """Text that no spreadsheet runs as a formula."""
    return "'" + text if text.startswith(("=", "+", "-", "@", "'")) else text


def as_csv(rows: Iterable[Iterable[Any]]) -> bytes:
    """The csv module would not quote a semicolon, at which many spreadsheets split."""

    def quoted(cell: Any) -> str:
        needs = isinstance(cell, str) and re.search(r'[",;\r\n]', cell)
        return '"' + cell.replace('"', '""') + '"' if needs else str(cell)

    return "".join(",".join(map(quoted, row)) + "\n" for row in rows).encode()


def is_one_line(text: str) -> bool:
    """Whether it has something to show, and no control character or line break."""
    return bool(text.strip()) and not re.search("[\x00-\x1f\x7f-\x9f\u2028\u2029]", text)


def slug(text: str) -> str:
    """A piece of a file name."""
    return re.sub(r"[^a-z0-9]+", "-", text.lower()).strip("-")[:40]


def check_keys(table: Any, where: str, known: Collection[str]) -> None:
    if not isinstance(table, dict):
        raise ValueError(f"{where} must be a table of keys, not {table!r}")
    for key in table:
        if key not in known:
            advice = hint(key, known) or f"; it takes {', '.join(known)}"
            raise ValueError(f"{where} has no key {key!r}{advice}")
