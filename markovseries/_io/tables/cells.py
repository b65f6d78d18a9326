"""Split the text of a file into rows of cells: separators, quotes, comments and numbers."""

import csv
import re
from dataclasses import dataclass
from functools import cached_property

from markovseries._base.errors import InputError
from markovseries._base.text_files import read_text
from markovseries._base.types import FilePath
from .headings import TIMES, heading
from .units import looks_like_a_unit, parse_unit

_NUMBER = re.compile(r"[+-]?(\d+\.?|\d*[.,]\d+)([eEdD][+-]?\d+)?|[+-]?\d+/\d+", re.ASCII)
_LEADING_NUMBER = re.compile(r"[+-]?(\d*[.,])?\d+([eE][+-]?\d+)?", re.ASCII)
FAILED = r"#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)"  # a spreadsheet's error, which is no comment
_COMMENT = re.compile(rf"\s*\"?(?!{FAILED})(#|%|!|//|```|sep=.$|[|:+ ]*---[-|:+ ]*$)")
_REMARK = re.compile(rf"\s+(?!{FAILED})(#|//|! ).*")
_REMARK_AFTER_NUMBER = re.compile(rf"(?<=\d) +(?!{FAILED})(#|//|! ).*")
# A row in which a quoted cell runs over several lines, as a spreadsheet writes one with a line break.
_CELL = r'(?:"(?:[^"]|""){0,2000}"|[^"\n,;\t]*)'
_BROKEN_CELL = re.compile(rf'^(?=[^\n]*"){_CELL}(?:[,;\t]{_CELL})*$', re.MULTILINE)
_QUOTED = re.compile('"[^"]*"')
_MARKED_AS_TEXT = re.compile(r"""^(?:'(.*?)'?|="(.*)")$""")  # by a spreadsheet: 'SEPT2 or ="SEPT2"
_CODON = re.compile("[ACGTU]{3}", re.IGNORECASE)
MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"}


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def plain_number(text: str) -> str:
    """A number with a decimal point and an e. It stays text, so that exact arithmetic loses nothing."""
    return re.sub("[dD]", "e", text.replace(",", ".")) if is_number(text) else text


def number_and_unit(cell: str) -> tuple[str, str] | None:
    """The parts of `1.5`, `1.5/s` or `20 ms`."""
    if is_number(cell):
        return cell, ""
    match = _LEADING_NUMBER.match(cell)
    if not match or cell[match.end() :][:1] in ".,":
        return None
    unit = cell[match.end() :].strip()
    return (match[0], unit) if looks_like_a_unit(unit) else None


def are_consecutive(cells: list[str]) -> bool:
    """Whether the cells are consecutive whole numbers, in any order."""
    return all(map(str.isdecimal, cells)) and counts_up(sorted(cells, key=int))


def counts_up(cells: list[str]) -> bool:
    return all(cell.isdecimal() and int(cell) == int(cells[0]) + n for n, cell in enumerate(cells))


@dataclass
class Row:
    line: int
    cells: list[str]
    is_comment: bool = False
    text: str = ""  # the whole line

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def is_quoted(self) -> bool:
        """Whether the first cell is in quotes."""
        return self.text.lstrip().startswith('"')

    @property
    def prose(self) -> str:
        """All of a line that holds no data, and otherwise its remark."""
        if self.is_comment or "number" not in self.shape:
            return self.text
        return "".join(self.text.partition("#")[1:])

    @cached_property
    def shape(self) -> tuple[str, ...]:
        """The kind of each cell: "number", "codon", "text", or "" if it is empty."""
        return tuple(map(_kind, self.cells))


def _kind(cell: str) -> str:
    if number_and_unit(cell) and not re.fullmatch(r"1/\D.*", cell):  # 1/min is a unit
        return "number"
    return "codon" if _CODON.fullmatch(cell) else cell and "text"


def read_rows(path: FilePath) -> tuple[list[Row], str]:
    """A row for each line that is not blank, and the delimiter. Comments stay, as one may be the header."""
    lines = _BROKEN_CELL.sub(_on_one_line, read_text(path).replace("\u2212", "-")).split("\n")
    lines = [line.strip(" [](){}") if _is_list(line) else line for line in lines]
    body = [line for line in lines if line.strip() and not _COMMENT.match(line)]
    delimiter = _delimiter([_REMARK_AFTER_NUMBER.sub("", line) for line in body])
    rows = (_row(path, number, line, delimiter) for number, line in enumerate(lines, 1))
    return [row for row in rows if row.cells], delimiter


def _row(path: FilePath, number: int, text: str, delimiter: str) -> Row:
    is_comment = bool(_COMMENT.match(text))
    line = _COMMENT.sub("", text, 1)[:1000] if is_comment else text
    # With a real separator a # may stand inside a cell.
    if delimiter == " " or delimiter not in line:
        delimiter, line = " ", _without_remark(line).replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: {error}. Check that it is a table.") from None
    cells = [_MARKED_AS_TEXT.sub(r"\1\2", cell.strip()) for cell in cells]
    cells = _with_units_joined(cells) if delimiter == " " else _up_to_remark(cells)
    while cells and not cells[-1]:
        cells.pop()
    return Row(number, cells, is_comment, text)


def _on_one_line(row: re.Match[str]) -> str:
    """A row with line breaks as one line, and then blank lines, so that later rows keep their numbers."""
    return row[0].replace("\n", " ") + "\n" * row[0].count("\n")


def _is_list(line: str) -> bool:
    """Whether a line is a list such as [1.5, 2, 3], and not a unit such as (1/min)."""
    return bool(re.match(r"\s*[\[({]+\s*(['\"]|$|[+-]?\.?\d(?!/[^\W\d]))", line))


def _without_remark(line: str) -> str:
    remark = _REMARK.search(_QUOTED.sub(lambda quoted: "x" * len(quoted[0]), line))
    return line[: remark.start()] if remark else line


def _up_to_remark(cells: list[str]) -> list[str]:
    """The cells before a remark, which starts only after a number or in the last cell."""
    for k, cell in enumerate(cells):
        if (remark := _REMARK.search(cell)) and (k == len(cells) - 1 or is_number(cell[: remark.start()])):
            return [*cells[:k], cell[: remark.start()]]
    return cells


def _with_units_joined(words: list[str]) -> list[str]:
    """The cells of a line that spaces divide: `alpha (1/min)` and `alpha per minute` are each one."""
    cells: list[str] = []
    for word in words:
        if cells and word and _continues(cells[-1], word):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def _continues(cell: str, word: str) -> bool:
    is_open = cell.count("(") + cell.count("[") > cell.count(")") + cell.count("]")
    if is_open or re.search(r"(?i)(^| )per$", cell):
        return True
    if cell.lower() in MISSING or cell[0] in "([":  # a row of units
        return False
    if (unit := parse_unit(word)) and unit.is_time and word[0] not in "([":  # `min` may head a column
        return is_number(cell) or heading(cell).name in TIMES
    return bool(unit or re.match(r"(?i)[(\[/]|per$|1/\D", word))


def _delimiter(lines: list[str]) -> str:
    """The character between cells, judged on the later lines, which no title reaches."""
    late = [_QUOTED.sub("x", line) for line in lines[len(lines) // 2 :][-200:]]
    for mark in "\t;|":
        marked = [line for line in late if mark in (line.strip() if mark == "\t" else line)]
        if not marked or 2 * len(marked) < len(late):
            continue
        # A gene's name may hold a bar, but then no number stands next to it alone.
        if mark != "|" or all(is_number(line.strip("| ").split("|")[-1].strip()) for line in marked):
            return mark
    if any("," in word and not number_and_unit(word) for line in late for word in line.split()):
        return ","
    # Under a header of two columns, 2,5 is two numbers. pandas leaves the first of them unnamed.
    headers = (_QUOTED.sub("x", line) for line in lines[:5])
    headed = any(re.fullmatch(r"\s*([^\s\d,][^,]*,[^\s\d,][^,]*|,[^,]+)", line) for line in headers)
    if headed and all("," in line and " " not in line.strip() for line in late):
        return ","
    # A last column that is mostly blank leaves its tabs at the ends of the lines.
    return "\t" if lines and "\t" in lines[0].strip() and all("\t" in line for line in late) else " "
