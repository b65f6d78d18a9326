"""The numbers of a column, as rates per second."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Container
from decimal import Decimal
from fractions import Fraction
from os import PathLike
from typing import NamedTuple

from markovseries._base.errors import AccuracyWarning, InputError
from .cells import Row, are_consecutive, counts_up, is_number, number_and_unit, plain_number
from .headings import ROW_NAMES, SITES, TIMES, heading
from .table import Table
from .units import ACCEPTED, Unit, parse_unit

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_UNIT_IN_A_TITLE = re.compile(r"(per |/ ?)(min|ms|h|hour|milli)\w*\b|\b(min|ms|h) ?(\^?-1|⁻¹)", re.IGNORECASE)
_UNIT_IN_PROSE = re.compile(
    r"(?<!\d )\b((?-i:ms)|msecs?|millisec\w*|minutes?|hours?)\b|(in |per |/|: ?)min\b|min\^?-1", re.IGNORECASE
)
_TIME_IN_PROSE = re.compile(r"\b(dwell|residence|decoding|waiting)[ _-]times?\b", re.IGNORECASE)
_TIME_AS_LABEL = re.compile("|".join(TIMES), re.IGNORECASE)
_WIDEST_EXPONENT = 1000  # A fraction with more digits would be slow to make, and is no float anyway.

Rate = str | InputError  # a plain number, or why the cell is none


class RateList(NamedTuple):
    """`values` stay text, so that exact arithmetic loses nothing."""

    values: list[str]
    first_site: int | None  # if the file names its sites


def rates_in(table: Table, column: int, keeps_times: bool = False) -> list[Rate]:
    """A time is inverted, unless `keeps_times`."""
    title = table.heading(column)
    if title.is_transformed:
        cause = f"'{title.text}' seems to hold logarithms, multiples or inverses of the rates for a codon."
        raise table.fault(
            table.header_row, f"{cause} Give the rates themselves, or call it 'rate' or 'time'."
        )
    shared = {_unit(table, table.header_row, text, column) for text in title.unit.splitlines()}
    if len(shared) > 1:
        raise table.fault(table.header_row, f"'{title.text}' has another unit below it. Keep one.")
    own = _units_by_row(table, column)
    is_labelled_by_row = any(own)
    if not shared and not is_labelled_by_row:
        _check_titles(table)
        _warn_of_asides(table, column)
    _check_commas(table, column)
    shifted = table.shifted_rows(column)

    def rate(row: Row, labels: list[str]) -> str:
        if row.line in shifted:
            raise _lacks_a_cell(table, row)
        if (parts := number_and_unit(row[column])) is None:
            raise table.fault(row, f"'{row[column]}' is not a number. Write one.")
        units = shared | {_unit(table, row, text, column) for text in labels}
        if len(units) > 1:
            raise table.fault(row, f"'{row[column]}' has another unit than its column. Keep one.")
        if is_labelled_by_row and not units:
            raise table.fault(row, f"'{row[column]}' has no unit, but other rows have one. Add it.")
        factor, is_time = units.pop() if units else Unit(Fraction(1), table.is_time(column))
        return _converted(table, row, parts[0], factor, is_time and not keeps_times)

    found: list[Rate] = []
    for row, labels in zip(table.rows, own, strict=True):
        try:
            found.append(rate(row, labels))
        except InputError as error:
            found.append(error)
    return found


def numbers_in(table: Table, column: int, what: str, units: Container[str]) -> list[float | InputError]:
    """Of a quantity that is never converted. Its header may name one of these `units`."""
    title = table.heading(column)
    if title.is_transformed or (title.unit and title.unit.lower().replace("_", " ") not in units):
        raise table.fault(
            table.header_row, f"'{title.text}' seems not to be the {what} itself. Give that, as '{what}'."
        )
    _check_commas(table, column)
    shifted = table.shifted_rows(column)

    def number(row: Row) -> float | InputError:
        if row.line in shifted:
            return _lacks_a_cell(table, row)
        if not is_number(row[column]):
            return table.fault(row, f"'{row[column]}' is not a number. Write one.")
        return as_float(plain_number(row[column]))

    return list(map(number, table.rows))


def _lacks_a_cell(table: Table, row: Row) -> InputError:
    return table.fault(row, f"it has {len(row.cells)} cells, not {table.width}. Write NA in a blank one.")


def rate_column(table: Table, what: str, other_than: int | None = None) -> int:
    """With a warning if the header gives the column a name that may mean something else."""
    column = table.value_column(other_than)
    title = table.heading(column)
    is_nameless = bool(re.fullmatch(r"x|v\d+|\d*", title.name))
    has_rivals = (
        sum(not table.is_key(k) and not table.heading(k).is_derived for k in table.holding("number")) > 1
    )
    is_sure = table.is_rate(column) or table.is_time(column) or title.name in table.value_names
    if (
        not is_nameless
        and not table.header_row.is_comment
        and (not is_sure or (has_rivals and title.name == "rate" and what == "alpha"))
    ):
        message = f"the column '{title.text}' is taken for {what}. If that is right, call it '{what}'."
        warnings.warn(str(table.fault(table.header_row, message)), AccuracyWarning, stacklevel=2)
    return column


def holds_times(table: Table, column: int) -> bool:
    labels = table.heading(column).unit.splitlines() + [
        text for row in _units_by_row(table, column) for text in row
    ]
    units = [unit for text in set(labels) if (unit := parse_unit(text))]
    return table.is_time(column) or any(unit.is_time for unit in units)


def _units_by_row(table: Table, column: int) -> list[list[str]]:
    """Those that follow the number, or stand in a column of their own."""
    beside, found = table.unit_column(column), []
    for row in table.rows:
        _, attached = number_and_unit(row[column]) or ("", "")
        found.append([text for text in (attached, "" if beside is None else row[beside]) if text])
    return found


def checked(rate: Rate) -> str:
    if isinstance(rate, InputError):
        raise rate
    return rate


def as_float(text: str) -> float:
    try:
        return float(Fraction(text)) if "/" in text else float(text)
    except ArithmeticError:
        return math.inf


def read_list(path: str | PathLike[str], name: str) -> RateList:
    """The values of parameter `name`: one row of numbers, or one column."""
    is_time = name.lower() in TIMES
    table = Table(path, [name.lower(), "rate", "rates", "value", "values", *TIMES], ["codon"])
    has_row_names = len(table.header) > 1 and not table.heading(0).text
    is_named = table.named([name.lower(), *SITES, "codon"]) is not None
    if len(table.rows) == 1 and not is_named and (table.width > 1 or not table.header):
        return RateList(_one_row(table, name, has_row_names), None)
    column = rate_column(table, name)
    values = list(map(checked, rates_in(table, column, keeps_times=is_time)))
    key = _site_column(table)
    if key is not None and key != column:
        sites = _sites(table, key)
        return RateList([value for _, value in sorted(zip(sites, values, strict=True))], min(sites))
    if column and len(values) > 1 and table.is_numbering(0) and not counts_up(table.cells(0)):
        if not table.header:
            numbers = map(int, table.cells(0))
            return RateList([value for _, value in sorted(zip(numbers, values, strict=True))], None)
        if table.heading(0).name in ROW_NAMES:
            cause = (
                "the rows are not in the order of their numbers. If those are sites, call that column 'site'."
            )
            raise table.fault(table.rows[0], f"{cause} Otherwise leave it out.")
    _warn_of_order(table, column)
    return RateList(values, None)


def _warn_of_order(table: Table, column: int) -> None:
    """Another column may number the sites, as `from` does, or names such as omega3."""
    others = [k for k in range(table.width) if k != column]
    numbers = {k: [re.sub(r"[^\d.]", "", cell) for cell in table.cells(k)] for k in others}
    for k in others:
        if are_consecutive(numbers[k]) and not counts_up(numbers[k]):
            cause = (
                f"the rows are read in their order, which is not that of column {k + 1}. "
                "If it holds sites, sort by it, or give a column called 'site'."
            )
            warnings.warn(str(table.fault(table.rows[0], cause)), AccuracyWarning, stacklevel=2)
            return


def _one_row(table: Table, name: str, has_row_names: bool) -> list[str]:
    """It may begin with a label, and is read as a column under that heading."""
    (row,) = table.rows
    has_label = has_row_names or (row.shape[0] != "number" and not row[0][:1].isdigit())
    table.as_column(row.cells[has_label:], row[0] if has_label else "")
    return list(map(checked, rates_in(table, 0, keeps_times=name.lower() in TIMES)))


def _site_column(table: Table) -> int | None:
    if (column := table.named(SITES)) is not None:
        return column
    words = (*SITES, "codon", "residue")
    return next(
        (
            k
            for k in range(table.width)
            if any(map(table.heading(k).has_word, words)) and table.is_numbering(k)
        ),
        None,
    )


def _sites(table: Table, column: int) -> list[int]:
    lines: dict[int, Row] = {}
    for row in table.rows:
        number = as_float(plain_number(row[column])) if is_number(row[column]) else math.nan
        if not number.is_integer():
            raise table.fault(row, f"the site '{row[column]}' is not a whole number. Write one.")
        if (site := int(number)) in lines:
            raise table.fault(row, f"site {site} is also on line {lines[site].line}. Keep one.")
        lines[site] = row
    for site in sorted(lines)[1:]:
        if site - 1 not in lines:
            raise table.fault(
                lines[site], f"site {site - 1} is missing before site {site}. Add a row for it."
            )
    return list(lines)


def _unit(table: Table, row: Row, text: str, column: int) -> Unit:
    if (unit := parse_unit(text)) is None:
        raise table.fault(row, f"the unit '{text}' is not known. Use {ACCEPTED}.")
    label = table.heading(column).text
    if unit.is_time and table.is_rate(column):
        raise table.fault(
            row, f"'{label}' is a rate, but '{text}' is a time. Write 1/{text}, or call it 'time'."
        )
    if not unit.is_time and table.is_time(column):
        raise table.fault(row, f"'{label}' is a time, but '{text}' is a rate. Change one of them.")
    return unit


def _converted(table: Table, row: Row, number: str, factor: Fraction, invert: bool) -> str:
    text = plain_number(number)
    if factor == 1 and not invert:
        return text
    if not math.isfinite(as_float(text)) or (
        "/" not in text and abs(Decimal(text).adjusted()) > _WIDEST_EXPONENT
    ):
        raise table.fault(row, f"'{number}' is out of range. Check it.")
    if invert and Fraction(text) <= 0:
        raise table.fault(row, f"the time is {number}. It must be above 0.")
    value = Fraction(text) * factor
    return str(1 / value if invert else value)


def _check_titles(table: Table) -> None:
    """A unit, or a header that does not line up with the columns, must not be passed over in silence."""
    for row in table.titles:
        if found := _UNIT_IN_A_TITLE.search(" ".join(row.cells)):
            remedy = "Give the column's own unit in its header, as in 'rate (1/min)' or 'rate (1/s)'."
            raise table.fault(row, f"'{found[0]}' may be the unit of the rates. {remedy}")
        times = [cell for cell in row.cells if heading(cell).name in TIMES]
        if times and not table.header and len(row.cells) <= table.width + 2:
            remedy = "Give each column a header, such as 'time (ms)' or 'rate (1/s)'."
            raise table.fault(row, f"'{times[0]}' may say that the numbers are times. {remedy}")


def _warn_of_asides(table: Table, column: int) -> None:
    """Prose is too loose to convert by, or to refuse a file for."""
    asides = [(row, row.prose) for row in table.asides]
    # In a melted table the heading of the values is a label that every row repeats.
    labels = [table.rows[0][k] for k in range(table.width) if len(set(table.cells(k))) == 1]
    asides += [(table.rows[0], label) for label in labels if len(table.rows) > 1]
    for row, prose in asides:
        found = _UNIT_IN_PROSE.search(prose.replace("_", " "))
        if not found and not table.is_time(column):
            found = _TIME_IN_PROSE.search(prose) or _TIME_AS_LABEL.fullmatch(prose)
        if found:
            how = "times in seconds" if table.is_time(column) else "rates per second"
            cause = (
                f"it mentions '{found[0]}', but the numbers are read as {how}. Give their unit in the header."
            )
            warnings.warn(str(table.fault(row, cause)), AccuracyWarning, stacklevel=2)
            return


def _check_commas(table: Table, column: int) -> None:
    numbers = [(row, parts[0]) for row in table.rows if (parts := number_and_unit(row[column]))]
    if not (commas := [(row, text) for row, text in numbers if "," in text]):
        return
    row, text = commas[0]
    mixed = any("." in other for _, other in numbers)
    if mixed or (table.delimiter != ";" and all(_THOUSANDS.fullmatch(other) for _, other in commas)):
        raise table.fault(
            row, f"the comma in '{text}' may mark decimals or thousands. Write decimal points only."
        )
    is_alone = table.delimiter == " " and len(commas) == len(table.rows) and table.width == 1
    if is_alone and are_consecutive([text.split(",")[0] for _, text in commas]):
        remedy = "Write a decimal point, or a space after the comma."
        raise table.fault(row, f"'{text}' may be one number or two. {remedy}")
