"""The one reader for rate lists, codon tables and tables of alpha. docs/input-files.md lists the forms."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .._errors import InputError
from .._results.files import read_text

_NUMBER = re.compile(r"[+-]?(\d+\.?|\d*[.,]\d+)([eEdD][+-]?\d+)?|[+-]?\d+/\d+", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_FAILED = r"#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)"  # a spreadsheet's error, which is no comment
_COMMENT = re.compile(rf"\s*\"?(?!{_FAILED})(#|%|!|//|```|sep=.$)")
_REMARK = re.compile(rf"\s+(?!{_FAILED})(#|//|! ).*")
_MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
CODON = re.compile("[ACGTU]{3}", re.IGNORECASE)


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def plain_number(text: str) -> str:
    """With a decimal point and a plain exponent. It stays text, so that exact arithmetic loses nothing."""
    return re.sub("[dD]", "e", text.replace(",", ".")) if is_number(text) else text


@dataclass
class Row:
    line: int
    cells: list[str]

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def shape(self) -> tuple[str, ...]:
        return tuple(
            "number" if is_number(c) else "codon" if CODON.fullmatch(c) else c and "text" for c in self.cells
        )


class Table:
    """The rows of data, and the header if there is one. Titles, comments and blank lines are left out."""

    def __init__(self, path: Any) -> None:
        self.path = path
        lines = list(enumerate(read_text(path).replace("\u2212", "-").split("\n"), 1))
        body = [(n, _REMARK.sub("", line)) for n, line in lines if not _COMMENT.match(line)]
        body = [(n, line.strip(" [](){}") if line.lstrip()[:1] in "[({" else line) for n, line in body]
        self.delimiter = _delimiter([line for _, line in body if line.strip()])
        rows = [row for n, line in body if (row := self._split(n, line)).cells]
        shapes = [row.shape for row in rows]
        if not (counted := Counter(shape for shape in reversed(shapes) if "number" in shape)):
            raise InputError(f"{path} holds no numbers. Give a table with one rate in each row.")
        usual = counted.most_common(1)[0][0]
        start = _start(rows, shapes, usual)
        self.rows, self.width = rows[start:], len(usual)
        remarks = [self._split(n, _COMMENT.sub("", line, 1)) for n, line in lines[: rows[start].line - 1]]
        self.header = self._header(rows[:start][-1:], remarks[::-1])
        for row in self.rows:
            if "number" in row.shape[max(self.width, len(self.header)) :]:
                raise self.fault(
                    row, f"it has {len(row.cells)} values, but other rows have {self.width}. Mend it."
                )
        if self.rows[0].shape[0] == "" and all(not row[0] for row in self.rows) and not self.header:
            self.rows = [Row(row.line, row.cells[1:]) for row in self.rows]

    def _header(self, above: list[Row], remarks: list[Row]) -> list[str]:
        """Words that may be prose name the columns only if there is one for each."""
        for row in above + remarks:
            cells = [cell for cell in row.cells if self.delimiter != " " or cell[:1] not in "(["]
            aligned = row in above and self.delimiter != " "
            if len(cells) == self.width or (aligned and len(cells) > self.width):
                return list(map(_name, cells))
        return []

    def _split(self, number: int, line: str) -> Row:
        delimiter = self.delimiter if self.delimiter in line else " "
        line = line.replace("\t", " ").strip() if delimiter == " " else line
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error as error:
            raise InputError(f"{self.path}, line {number}: {error}. Check that it is a table.") from None
        cells = [re.sub(r"""^(?:'(.*?)'?|="(.*)")$""", r"\1\2", cell.strip()) for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return Row(number, cells)

    def fault(self, row: Row, cause: str) -> InputError:
        return InputError(f"{self.path}, line {row.line}: {cause}")

    def columns(self, kind: str) -> list[int]:
        """The columns that hold mostly numbers, codons or text."""
        shapes = [row.shape for row in self.rows]
        filled = [
            [s[k] for s, row in zip(shapes, self.rows, strict=True) if row[k].lower() not in _MISSING]
            for k in range(self.width)
        ]
        return [k for k, kinds in enumerate(filled) if 2 * kinds.count(kind) >= max(len(kinds), 1)]

    def named(self, names: Sequence[str], among: list[int]) -> int | None:
        """The column with the first of `names` that the header has."""
        for name in names:
            if found := [k for k in among if self.header[k : k + 1] == [name]]:
                return found[0] if len(found) == 1 else None
        return None

    def value_column(self, names: Sequence[str], other_than: int | None = None) -> int:
        numeric = [k for k in self.columns("number") if k != other_than]
        if (column := self.named(names, numeric)) is not None:
            return column
        if len(numeric) > 1 and len(self.rows) > 1 and _counts_up([row[numeric[0]] for row in self.rows]):
            numeric = numeric[1:]
        if not numeric:
            raise self.fault(self.rows[0], "a column is missing. Give a name and its rate in each row.")
        if len(numeric) > 1:
            cause = (
                f"{len(numeric)} columns hold numbers. Add a header that calls the right one '{names[0]}'."
            )
            raise self.fault(self.rows[0], cause)
        return numeric[0]

    def numbers(self, cells: list[tuple[Row, str]]) -> list[str | InputError]:
        """Each cell as a plain number, or as the error that says why it is none."""
        commas = [(row, text) for row, text in cells if "," in text and is_number(text)]
        if commas:
            row, text = commas[0]
            mixed = any("." in other and is_number(other) for _, other in cells)
            if mixed or (self.delimiter != ";" and all(_THOUSANDS.fullmatch(other) for _, other in commas)):
                cause = f"the comma in '{text}' may mark decimals or thousands. Write decimal points only."
                raise self.fault(row, cause)
            lone = self.delimiter == " " and len(commas) == len(cells) and self.width == 1
            if lone and (len(cells) == 1 or _counts_up([text.split(",")[0] for _, text in commas])):
                cause = (
                    f"'{text}' may be one number or two. Write a decimal point, or a space after the comma."
                )
                raise self.fault(row, cause)
        return [
            plain_number(text)
            if is_number(text)
            else self.fault(row, f"'{text}' is not a number. Write one.")
            for row, text in cells
        ]

    def keyed(
        self, key: int, value: int, what: str, spelling: Any = str
    ) -> dict[str, tuple[Row, str | InputError]]:
        found: dict[str, tuple[Row, str | InputError]] = {}
        for row, number in zip(
            self.rows, self.numbers([(row, row[value]) for row in self.rows]), strict=True
        ):
            if (name := spelling(row[key])) in found and name:
                raise self.fault(row, f"{what} '{name}' is also on line {found[name][0].line}. Keep one.")
            found[name] = row, number
        return found


def _name(cell: str) -> str:
    """A header cell without its case and unit."""
    return re.sub(r"[\s_-]+", "_", re.sub(r"[(\[].*", "", cell).strip().lower())


def _counts_up(cells: list[str]) -> bool:
    return all(cell.isdecimal() and int(cell) == int(cells[0]) + n for n, cell in enumerate(cells))


def _delimiter(lines: list[str]) -> str:
    """Judged on the later lines, which no title reaches."""
    late = [re.sub('"[^"]*"', "x", line) for line in lines[len(lines) // 2 :][-200:]]
    for mark in "\t;|":
        # A gene's name may hold a bar, but then no number stands next to it alone.
        marked = [line for line in late if mark in (line.strip() if mark == "\t" else line)]
        common = marked and 2 * len(marked) >= len(late)
        if common and (
            mark != "|" or all(is_number(line.strip("| ").split("|")[-1].strip()) for line in marked)
        ):
            return mark
    if any("," in word and not is_number(word) for line in late for word in line.split()):
        return ","
    # Under a header of two columns, 2,5 is two numbers.
    headed = any(re.fullmatch(r"\s*[^\s\d,][^\s,]*,[^\s\d,][^,]*", line) for line in lines[:5])
    return "," if headed and all("," in line for line in late) else " "


def _start(rows: list[Row], shapes: list[tuple[str, ...]], usual: tuple[str, ...]) -> int:
    """The first row of data."""
    start = shapes.index(usual)
    # A title such as "Table 1" looks like a gene and its rate, but a header follows it.
    if start == 0 and usual[0] == "text" and usual in shapes[2:3] and not _is_damaged(rows[1], usual):
        return 2 if shapes[1].count("text") >= len(usual) else 0
    # A damaged first row is data too, so that it is reported and not dropped.
    while start and _is_damaged(rows[start - 1], usual):
        start -= 1
    return start


def _is_damaged(row: Row, usual: tuple[str, ...]) -> bool:
    """Whether a row that differs from the others is data, rather than a title or a header."""
    if row.shape[0] == usual[0] != "text" and len(row.cells) <= len(usual):
        return True
    if len(row.cells) < len(usual) or (usual == ("codon", "number") and len(row[0]) > 4):
        return False
    if len(row.cells) > len(usual) and "text" in row.shape[1:]:
        return False
    numeric = [row[k] for k, kind in enumerate(usual) if kind == "number"]
    like_a_number = re.compile(rf"[+-]?([.,]?\d\S*|inf)|{_FAILED}", re.IGNORECASE)
    return any(like_a_number.fullmatch(cell) or cell.lower() in _MISSING - {""} for cell in numeric)


def checked(number: str | InputError) -> str:
    if isinstance(number, InputError):
        raise number
    return number


def read_list(path: Any, name: str) -> list[str]:
    """The values of parameter `name`: one row of numbers, or one column."""
    table = Table(path)
    if len(table.rows) == 1 and table.named([name.lower()], table.columns("number")) is None:
        row = table.rows[0]
        cells = [(row, text) for text in row.cells[row.shape[0] != "number" and not row[0][:1].isdigit() :]]
    else:
        column = table.value_column([name.lower(), "rate", "rates", "value"])
        cells = [(row, row[column]) for row in table.rows]
    return list(map(checked, table.numbers(cells)))
