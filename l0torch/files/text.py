"""Parses a table of numbers in text, as people, spreadsheets and numerical programs write it."""

import codecs
import csv
import re
import unicodedata
from itertools import dropwhile
from pathlib import Path

import numpy as np

from l0torch.files.page import Pixels

_NUMBER = re.compile(r"[+-]?((\d++\.?\d*+|\.\d++)([ed][+-]?\d++)?|nan|inf)", re.IGNORECASE)
# A spreadsheet's error, such as #DIV/0!, starts no comment.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A|#{2,255}+[,;\t])|//|(?:^|\s)%")
_MAY_HAVE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_ANY_SEPARATOR = re.compile(r"""[\s;,|"'\[\]]+""")
_LONGEST_CELL = 1000
_FILLER = " \t;,|\"'[]`"


def read_numbers(path: Path) -> Pixels:
    """Read a table of numbers, skipping titles, comments and empty rows or columns around it."""
    uncommented = (_COMMENT.split(line)[0] for line in decoded(path.read_bytes()).splitlines())
    lines = [(number, line) for number, line in enumerate(uncommented, 1) if line.strip(_FILLER)]
    width = len(_words(lines[-1][1])) if lines else 0
    lines = list(dropwhile(lambda line: _is_title(line[1], width), lines))
    if not lines:
        raise ValueError(f"{path} holds no table of numbers.")
    if len(lines) == 1 and lines[0][1].lstrip().startswith("["):  # As in [1 2; 3 4].
        lines = [(lines[0][0], row) for row in re.split(r";|\]\s*+,?\s*+\[", lines[0][1])]
    for number, line in lines:
        _check_row(line, f"{path}, line {number}")
    rows = _without_frame(_cells([re.sub(r"[\[\]]", " ", line) for _, line in lines], path))
    table = []
    for (number, _), row in zip(lines[-len(rows) :], rows, strict=True):
        place = f"{path}, line {number}"
        table.append([_value(cell, place) for cell in row])
        if len(row) != len(rows[0]):
            raise ValueError(f"{place}: {len(row)} numbers where the first row has {len(rows[0])}.")
    marked = [cell for row in rows for cell in row if re.search("[.,]", cell)]
    if 0 < len(marked) < np.size(table) and all(map(_MAY_HAVE_THOUSANDS.fullmatch, marked)):
        raise ValueError(
            f"{path}: among whole numbers, {marked[0]} could be thousands or a fraction; "
            "remove thousands separators, or write a fourth decimal."
        )
    return np.array(table)


def decoded(content: bytes) -> str:
    """Return a file's bytes as normalised text, detecting UTF-8, UTF-16, UTF-32 or Latin-1."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:4]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("latin-1")  # Numbers are the same in every code page.
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    return re.sub("[\ufeff\u200b\x1a]", "", text)


def _words(line: str) -> list[str]:
    return [word for word in _ANY_SEPARATOR.split(line) if word]


def _check_row(line: str, place: str) -> None:
    if line.count('"') % 2:
        raise ValueError(f"{place}: a quotation mark is not closed.")
    if (longest := max(map(len, _words(line)), default=0)) > _LONGEST_CELL:
        raise ValueError(f"{place}: a cell of {longest:,} characters is too long for a number.")


def _is_title(line: str, width: int) -> bool:
    """Return True if the line is a title. A row of ``width`` with one mistyped number is not."""
    cells = _words(line)
    others = [cell for cell in cells if not _NUMBER.fullmatch(cell)]
    if not any(re.search(r"[^\W\d]", cell) or not re.search(r"\d", cell) for cell in others):
        return False
    has_word = any(re.search(r"[^\W\d]{3}", cell) for cell in others)
    numbers = len(cells) - len(others)
    is_like_a_row = numbers > len(others) or (len(others) == 1 and len(cells) == width)
    return numbers == 0 or (has_word and not is_like_a_row)


def _cells(lines: list[str], path: Path) -> list[list[str]]:
    trimmed = [line.strip().rstrip(";") for line in lines]
    delimiter = _delimiter(trimmed, path)
    if delimiter is None:
        return [line.split() for line in trimmed]
    try:  # Each line is parsed alone, so that a stray quotation mark cannot join it to the next.
        rows = [
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            for line in (trimmed if delimiter == "," else lines)
        ]
    except csv.Error as error:
        raise ValueError(f"{path} is not a table of numbers ({error}).") from error
    return [[cell.strip() for cell in row] for row in rows]


def _delimiter(lines: list[str], path: Path) -> str | None:
    """Return the separator of cells, or None for spaces.

    A comma is a decimal mark where anything else separates cells.
    """
    text = "\n".join(lines)
    if mark := re.search("[;|]", text):
        return mark[0]
    words = text.split()
    could_be_decimal = all(re.fullmatch(r"""[^,.]+(,[^,."']+["']?)?""", word) for word in words)
    if "," not in text or (could_be_decimal and len(words) > len(lines)):
        only_tabs = all(len(cell.split()) <= 1 for line in lines for cell in line.split("\t"))
        return "\t" if only_tabs and "\t\t" not in text else None
    if could_be_decimal and all(word.startswith("0") for word in words):
        raise ValueError(
            f"{path}: {words[0]} could be one number or two; "
            "use decimal points, or semicolons between columns."
        )
    return ","


def _without_frame(rows: list[list[str]]) -> list[list[str]]:
    """Drop empty columns at the sides, and the row and column numbers that pandas adds."""
    rows = [row[: max((i for i, cell in enumerate(row) if cell), default=0) + 1] for row in rows]
    margin = min(next((i for i, cell in enumerate(row) if cell), 0) for row in rows)
    rows = [row[margin:] for row in rows]
    head, *body = rows
    if body and head == ["", *map(str, range(len(head) - 1))]:
        return [row[1:] for row in body]
    has_fractions = any(re.search("[.,]", cell) for row in body for cell in row)
    is_counted = len(head) > 2 and head == [*map(str, range(len(head)))]
    return body if has_fractions and is_counted else rows


def _value(cell: str, place: str) -> float:
    text = cell.strip("\"' ").replace(",", ".")
    if not _NUMBER.fullmatch(text):
        shown = repr(cell if len(cell) <= 40 else f"{cell[:40]}…")
        raise ValueError(f"{place}: {shown} is not a number; write plain ones, as 0.25 or 2.5e-1.")
    return float(text.lower().replace("d", "e"))
