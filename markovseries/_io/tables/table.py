"""A table: where its header and its data are, and which column is meant.

A header that names a column decides it. Only where none does are the cells' contents looked at.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import TypeVar

from markovseries._base.errors import InputError, warn
from markovseries._base.types import FilePath
from .cells import FAILED, MISSING, Row, are_consecutive, counts_up, read_rows
from .headings import GENERIC, ROW_NAMES, SITES, TIMES, UNITS, Heading, heading
from .units import looks_like_a_unit, parse_unit

_MOST_TITLES = 200  # rows above the header
Key = TypeVar("Key", str, int)


class Table:
    """A file's header and rows. `values` may name the wanted column, best first, and `keys` its keys."""

    def __init__(self, path: FilePath, values: Sequence[str], keys: Sequence[str]) -> None:
        self.path, self.value_names, self._keys = path, values, keys
        every_row, self.delimiter = read_rows(path)
        data = [row for row in every_row if not row.is_comment]
        if not (shapes := Counter(row.shape for row in reversed(data) if "number" in row.shape)):
            raise InputError(f"{path} holds no numbers. Give a table with one in each row.")
        ((usual, _),) = shapes.most_common(1)  # the shape of a row of data
        self.header: list[Heading] = []
        if (top := self._named_header(every_row, usual)) is not None:
            self.rows = [row for row in data if row.line > top.line]
        else:
            self.rows = data[_first_of_data(data, usual) :]
            above = [row for row in every_row if row.line < self.rows[0].line]
            top = next((row for row in reversed(above) if self._lines_up(row, len(usual), above[-1])), None)
        self.width = len(usual)
        if top is not None:
            self._take_header(top)
        self.asides = [row for row in every_row if row is not top and row.prose]
        self.titles = [row for row in every_row if row.line < self.rows[0].line and row is not top]
        for row in self.rows:
            if "number" in row.shape[self.width :]:
                raise self.fault(
                    row, f"it has {len(row.cells)} values, but other rows have {self.width}. Mend it."
                )

    def fault(self, row: Row, cause: str) -> InputError:
        return InputError(f"{self.path}, line {row.line}: {cause}")

    def warn(self, row: Row, cause: str) -> None:
        warn(str(self.fault(row, cause)))

    def add_once(self, seen: dict[Key, Row], key: Key, row: Row, what: str) -> None:
        """Note that `row` has this gene, codon or site, which no earlier row may have."""
        if seen.setdefault(key, row) is not row:
            shown = f"'{key}'" if isinstance(key, str) else key
            raise self.fault(row, f"{what} {shown} is also on line {seen[key].line}. Keep one.")

    def heading(self, column: int) -> Heading:
        return self.header[column] if column < len(self.header) else Heading("", "", "")

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def named(self, names: Sequence[str]) -> int | None:
        """The column with the first of `names` that the header has."""
        for name in names:
            found = [k for k, each in enumerate(self.header) if each.name == name]
            if len(found) > 1:
                raise self.fault(self.header_row, f"{len(found)} columns are called '{name}'. Keep one.")
            if found:
                return found[0]
        return None

    def holding(self, kind: str) -> list[int]:
        """The columns whose filled cells are mostly numbers, codons or text."""
        found = []
        for k in range(self.width):
            kinds = [row.shape[k] for row in self.rows if row[k].lower() not in MISSING]
            if 2 * kinds.count(kind) >= max(len(kinds), 1):
                found.append(k)
        return found

    def value_column(self, other_than: int | None = None) -> int:
        if (column := self.named(self.value_names)) is not None:
            return column
        free = [k for k in range(self.width) if k != other_than and not self.is_key(k)]
        specific = [name for name in self.value_names if name not in GENERIC]
        mentioned = [k for k in free if self.heading(k).mentions(*specific)]
        numeric = [k for k in self.holding("number") if k in free and not self.heading(k).is_derived]
        # A title can mention a name too, above whatever column.
        unfit = self.holding("text") + self.holding("codon")
        if len(numeric) > 1 and self.is_numbering(0):
            unfit.append(0)
        candidates = [k for k in mentioned if k not in unfit] or numeric
        if len(candidates) > 1 and len(self.rows) > 1 and self.is_numbering(candidates[0]):
            candidates = candidates[1:]
        if not candidates:
            raise self.fault(self.rows[0], "a column is missing. Give a name and its rate in each row.")
        if len(candidates) > 1:
            remedy = f"Add a header that calls the right one '{self.value_names[0]}'."
            raise self.fault(self.rows[0], f"{len(candidates)} columns hold numbers. {remedy}")
        return candidates[0]

    def unit_column(self, column: int) -> int | None:
        """The column with the units of `column`: one called so, or the next if it holds only units."""
        own = {*self.heading(column).name.split("_"), "of", "measure", *UNITS}
        for k, each in enumerate(self.header):
            if each.has_word(*UNITS) and own.issuperset(each.name.split("_")):
                return k
        beside = set(self.cells(column + 1)) - {""}
        return column + 1 if beside and all(len(cell) > 1 and parse_unit(cell) for cell in beside) else None

    def shifted_rows(self, column: int) -> set[int]:
        """The lines that lack a cell, where blanks leave no trace, so that another may stand in `column`."""
        short = [row for row in self.rows if len(row.cells) < self.width and row[column]]
        if self.delimiter not in " \t" or not short:
            return set()
        full = Counter(row.shape for row in self.rows if len(row.cells) == self.width).most_common(1)
        usual = full[0][0] if full else ("",) * self.width
        return {
            row.line
            for row in short
            if any(row.shape[k] == "number" and usual[k] == "text" for k in range(column))
            or (self.delimiter == " " and "number" in usual[len(row.cells) :])
        }

    def is_numbering(self, column: int) -> bool:
        """Whether a column holds consecutive whole numbers, in any order."""
        return are_consecutive(self.cells(column))

    def is_key(self, column: int) -> bool:
        name = self.heading(column).name
        is_row_names = column == 0 and len(self.header) > 1 and name in ROW_NAMES
        return is_row_names or name in (*self._keys, *SITES)

    def _named_header(self, rows: list[Row], usual: tuple[str, ...]) -> Row | None:
        """The row that names most of the known columns, above the last row with numbers."""
        known = {*self.value_names, *self._keys, *SITES}
        last = max(row.line for row in rows if not row.is_comment and "number" in row.shape)
        best, most, rows_of_data = None, 0.0, 0
        for row in rows[:_MOST_TITLES]:
            rows_of_data += not row.is_comment and row.shape == usual
            if row.line >= last or rows_of_data > 1:
                break
            names = [heading(cell).name for cell in row.cells]
            count = sum(name in known for name in names) if "number" not in row.shape else 0
            count += row is rows[0] and _is_numbered_by_pandas(row, rows)
            score = count - 0.5 * row.is_comment
            if count and score >= most and self._fits(row, rows, len(usual)):
                best, most = row, score
        return best

    def _fits(self, row: Row, rows: list[Row], width: int) -> bool:
        """Whether `row` is wide enough for a header. Words that may be prose need one for each column."""
        if self.delimiter != " ":
            return len(row.cells) >= width - 1 and (len(row.cells) > 1 or width <= 2)
        widths = {len(each.cells) for each in rows if each.line > row.line and not each.is_comment}
        return len(row.cells) in {width, width - 1, max(widths)}

    def _lines_up(self, row: Row, width: int, nearest: Row) -> bool:
        is_plain = row is nearest and not row.is_comment
        if is_plain and row.is_quoted and len(row.cells) == width - 1:
            return True
        fits = len(row.cells) == width or (is_plain and self.delimiter != " " and len(row.cells) > width)
        return fits and (row.is_comment or row is nearest) and not any(map(looks_like_a_unit, row.cells))

    def _take_header(self, top: Row) -> None:
        self.header_row, self.header = top, list(map(heading, top.cells))
        units = self.rows.pop(0) if len(self.rows) > 1 and self._is_unit_row(self.rows[0]) else None
        longest = max(len(row.cells) for row in self.rows)
        has_unnamed_numbers = any("number" in row.shape[len(self.header) :] for row in self.rows)
        if longest == len(self.header) + 1 and self._has_row_names(has_unnamed_numbers):
            self.header.insert(0, heading(""))
        elif len(self.header) < self.width and not has_unnamed_numbers:
            self.header += [heading("")] * (self.width - len(self.header))
        self.width = len(self.header)
        if units:
            self._take_units(units)

    def _has_row_names(self, last_is_number: bool) -> bool:
        """Whether rows begin with names that the header omits, as R's do. A decimal comma must not pass."""
        first = self.cells(0)
        is_text = all(row.shape[0] != "number" for row in self.rows)
        is_marked = all(row.is_quoted for row in self.rows) or (self.delimiter != "," and counts_up(first))
        shifted_keys = (k + 1 for k, each in enumerate(self.header) if each.name in self._keys)
        keys_are_text = all(row.shape[k : k + 1] != ("number",) for k in shifted_keys for row in self.rows)
        is_full = all(len(row.cells) > len(self.header) for row in self.rows)
        has_sites = self.header[0].name in SITES and not all(map(str.isdecimal, self.cells(1)))
        is_likely = (is_text or is_marked) and len(set(first)) == len(first) and (last_is_number or is_full)
        return is_likely and keys_are_text and not has_sites

    def _is_unit_row(self, row: Row) -> bool:
        if "number" in row.shape or any(each.has_word(*UNITS) for each in self.header):
            return False
        is_filled = any(cell.lower() not in MISSING for cell in row.cells[1:])
        unnamed = is_filled and row[0].lower() in {*MISSING, *UNITS}
        is_blank = len(row.cells) > 1 and all(cell.lower() in ("", "-", *UNITS) for cell in row.cells)
        return unnamed or is_blank or any(map(looks_like_a_unit, row.cells))

    def _take_units(self, row: Row) -> None:
        cells = row.cells
        if self.delimiter == " " and len(cells) != self.width:  # Blank cells have left no trace.
            found = re.findall(r"[(\[].*?[)\]]", " ".join(cells)) or cells[-1:]
            numeric = self.holding("number")
            if len(found) == self.width:
                cells = found
            elif len(found) == 1 and len(numeric) - any(map(self.is_key, numeric)) <= 1:
                cells = found * self.width
            else:
                raise self.fault(row, "these units do not line up with the columns. Put each in its header.")
        for k, cell in enumerate(cells[: self.width]):
            if cell.lower() not in MISSING:
                old = self.header[k]
                self.header[k] = old._replace(unit=f"{old.unit}\n{cell}".strip())

    def is_time(self, column: int) -> bool:
        """Whether the header calls this column a time."""
        return self.heading(column).mentions(*TIMES)

    def is_rate(self, column: int) -> bool:
        """Whether the header calls this column a rate."""
        rates = (name for name in self.value_names if name not in (*TIMES, "value", "values"))
        return not self.is_time(column) and self.heading(column).mentions(*rates)

    def turn_row_into_column(self, has_row_names: bool) -> None:
        """The only row becomes a column. If it begins with a label, that becomes the heading."""
        (row,) = self.rows
        has_label = has_row_names or (row.shape[0] != "number" and not row[0][:1].isdigit())
        label, cells = (row[0], row.cells[1:]) if has_label else ("", row.cells)
        self.header_row = row
        self.rows = [Row(row.line, [cell]) for cell in cells]
        self.header, self.width = [heading(label)], 1 + (len(cells) > 1)


def _is_numbered_by_pandas(row: Row, rows: list[Row]) -> bool:
    """Whether `row` is pandas' header for unnamed columns: an empty cell, and then 0, 1, ..."""
    return row.cells[:2] == ["", "0"] and counts_up(row.cells[1:]) and all(each[0] for each in rows[1:])


def _first_of_data(rows: list[Row], usual: tuple[str, ...]) -> int:
    shapes = [row.shape for row in rows]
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
    if any(map(looks_like_a_unit, row.cells)):
        return False
    if row.shape[0] == usual[0] != "text" and len(row.cells) <= len(usual):
        return True
    if len(row.cells) < len(usual) or (usual == ("codon", "number") and len(row[0]) > 4):
        return False
    if len(row.cells) > len(usual) and "text" in row.shape[1:]:
        return False
    numeric = [row[k] for k, kind in enumerate(usual) if kind == "number"]
    like_a_number = re.compile(rf"[+-]?([.,]?\d\S*|inf)|{FAILED}", re.IGNORECASE)
    return any(like_a_number.fullmatch(cell) or cell.lower() in MISSING - {""} for cell in numeric)
