"""A table of numbers, as people, spreadsheets and numerical programs write it."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path

import numpy as np

from l0torch.files.page import Pixels

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|nan|inf)", re.IGNORECASE)
_HAS_WORD = re.compile(r"(?<![\d.])[^\W\d]{2,}(?<!nan)(?<!inf)", re.IGNORECASE)


def read_numbers(path: Path) -> Pixels:
    """Titles above the table, comments and empty rows or columns around it are passed over."""
    lines = [(number, _without_comment(line)) for number, line in enumerate(_decoded(path).splitlines(), 1)]
    lines = [(number, line) for number, line in lines if line.strip(" \t;,|\"'[]")]
    while lines and _is_title(lines[0][1]):
        lines.pop(0)
    if not lines:
        raise ValueError(f"{path} holds no table of numbers.")
    if len(lines) == 1 and lines[0][1].lstrip().startswith("["):  # One line, as in [1 2; 3 4].
        lines = [(lines[0][0], row) for row in re.split(r";|\]\s*,?\s*\[", lines[0][1])]
    texts = [line.translate(str.maketrans("[]", "  ")) for _, line in lines]
    rows = _without_frame(_split(texts, path))
    numbers = [number for number, _ in lines][len(lines) - len(rows) :]
    for number, row in zip(numbers, rows, strict=True):
        if len(row) != len(rows[0]):
            raise ValueError(f"{path}, line {number}: {len(row)} numbers where the first row has {len(rows[0])}.")
    return np.array([[_value(cell, path, n) for cell in row] for n, row in zip(numbers, rows, strict=True)])


def _decoded(path: Path) -> str:
    content = path.read_bytes()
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


def _without_comment(line: str) -> str:
    return re.split(r"#|//|(?:^|\s)%", line)[0]


def _is_title(line: str) -> bool:
    """A line with a typing error among its numbers is not: it must be reported, not dropped."""
    cells = [cell for cell in re.split(r"""[\s;,|"'\[\]]+""", line) if cell]
    numeric = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    begins_with_word = bool(re.match(r"[^\W\d]", cells[0])) and not _NUMBER.fullmatch(cells[0])
    return numeric == 0 or (begins_with_word and (2 * numeric <= len(cells) or not re.search("[;,\t]", line) and bool(_HAS_WORD.match(cells[0]))))


def _split(lines: list[str], path: Path) -> list[list[str]]:
    """Cells. A comma is a decimal mark where anything else separates them."""
    inner = [line.strip().rstrip(";") for line in lines]
    delimiter = next((mark for mark in ";|\t" if any(mark in line for line in inner)), None)
    words = [word for line in inner for word in line.split()]
    commas_are_decimal = all(re.fullmatch(r"[^,.]+(,[^,.]+)?", word) for word in words)
    if delimiter == "\t" and any(re.search(r",\s|\s,", line) for line in inner):
        delimiter = ","
    if delimiter is None and any("," in word for word in words):
        if not commas_are_decimal or any('"' in word for word in words):
            delimiter = ","
        elif len(words) == len(lines):
            if all(word.startswith("0") for word in words):
                raise ValueError(
                    f"{path}: {words[0]} could be one number or two; use decimal points, or semicolons between columns."
                )
            delimiter = ","
    if delimiter is None:
        return [line.split() for line in inner]
    lines = inner if delimiter == "," else lines
    return [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)]


def _without_frame(rows: list[list[str]]) -> list[list[str]]:
    """Drop empty columns at the sides, and the counted labels that pandas adds."""
    rows = [row[: max(i for i, cell in enumerate(row) if cell) + 1] for row in rows]
    while not any(row[0] for row in rows):
        rows = [row[1:] for row in rows]
    head, *body = rows
    if body and head == ["", *map(str, range(len(head) - 1))]:
        return [row[1:] for row in body]
    has_fractions = any(re.search("[.,]", cell) for row in body for cell in row)
    return body if has_fractions and len(head) > 1 and head == [*map(str, range(len(head)))] else rows


def _value(cell: str, path: Path, line: int) -> float:
    text = cell.strip("\"' ").replace(",", ".")
    if not _NUMBER.fullmatch(text):
        raise ValueError(f"{path}, line {line}: {cell!r} is not a number; write plain ones, as 0.25 or 2.5e-1.")
    return float(text.lower().replace("d", "e"))
