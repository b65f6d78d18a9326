"""The numbers of a column, as rates per second."""

import math
import re
from collections.abc import Callable, Container, Iterable
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple, TypeVar

from markovseries._base.errors import InputError
from markovseries._base.types import FilePath
from .cells import Row, are_consecutive, counts_up, is_number, number_and_unit, plain_number
from .headings import GENERIC, ROW_NAMES, SITES, TIMES, heading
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
Cell = TypeVar("Cell", str, float)


class RateList(NamedTuple):
    """The values of one parameter. They stay text, so that exact arithmetic loses nothing."""

    values: list[str]
    first_site: int | None  # if the file names its sites


def rates_in(table: Table, column: int, keeps_times: bool = False) -> list[Rate]:
    """Each row's rate per second. A time t gives the rate 1 / t, or with `keeps_times` t in seconds."""
    title = table.heading(column)
    if title.is_transformed:
        cause = f"'{title.text}' seems to hold logarithms, multiples or inverses of the rates for a codon."
        raise table.fault(
            table.header_row, f"{cause} Give the rates themselves, or call it 'rate' or 'time'."
        )
    shared = {_unit(table, table.header_row, text, column) for text in title.unit.splitlines()}
    if len(shared) > 1:
        raise table.fault(table.header_row, f"'{title.text}' has another unit below it. Keep one.")
    unit_column = table.unit_column(column)
    is_labelled_by_row = any(_own_units(row, column, unit_column) for row in table.rows)
    if not shared and not is_labelled_by_row:
        _check_titles(table)
        _warn_of_asides(table, column)

    def rate(row: Row) -> str:
        if (parts := number_and_unit(row[column])) is None:
            raise table.fault(row, f"'{row[column]}' is not a number. Write one.")
        units = shared | {_unit(table, row, text, column) for text in _own_units(row, column, unit_column)}
        if len(units) > 1:
            raise table.fault(row, f"'{row[column]}' has another unit than its column. Keep one.")
        if is_labelled_by_row and not units:
            raise table.fault(row, f"'{row[column]}' has no unit, but other rows have one. Add it.")
        factor, is_time = units.pop() if units else Unit(Fraction(1), table.is_time(column))
        return _converted(table, row, parts[0], factor, is_time and not keeps_times)

    return _read_cells(table, column, rate)


def numbers_in(table: Table, column: int, what: str, units: Container[str]) -> list[float | InputError]:
    """Each row's number, for a quantity that is never converted. Its header may name one of `units`."""
    title = table.heading(column)
    if title.is_transformed or (title.unit and title.unit.lower().replace("_", " ") not in units):
        raise table.fault(
            table.header_row, f"'{title.text}' seems not to be the {what} itself. Give that, as '{what}'."
        )

    def number(row: Row) -> float:
        if not is_number(row[column]):
            raise table.fault(row, f"'{row[column]}' is not a number. Write one.")
        return as_float(plain_number(row[column]))

    return _read_cells(table, column, number)


def _read_cells(table: Table, column: int, read: Callable[[Row], Cell]) -> list[Cell | InputError]:
    """The number that `read` finds in each row, or its fault, so that one bad row spoils no other."""
    _check_commas(table, column)
    shifted = table.shifted_rows(column)
    found: list[Cell | InputError] = []
    for row in table.rows:
        try:
            if row.line in shifted:
                cause = f"it has {len(row.cells)} cells, not {table.width}. Write NA in a blank one."
                raise table.fault(row, cause)
            found.append(read(row))
        except InputError as error:
            found.append(error)
    return found


def rate_column(table: Table, what: str, other_than: int | None = None) -> int:
    """The column of the rates, with a warning if its heading may mean something else."""
    column = table.value_column(other_than)
    title = table.heading(column)
    is_nameless = bool(re.fullmatch(r"x|v\d+|\d*", title.name))
    rivals = [k for k in table.holding("number") if not table.is_key(k) and not table.heading(k).is_derived]
    is_sure = table.is_rate(column) or table.is_time(column) or title.name in table.value_names
    may_be_another_rate = len(rivals) > 1 and title.name == "rate" and what == "alpha"
    if not is_nameless and not table.header_row.is_comment and (not is_sure or may_be_another_rate):
        remedy = f"If that is right, call it '{what}'."
        table.warn(table.header_row, f"the column '{title.text}' is taken for {what}. {remedy}")
    return column


def holds_times(table: Table, column: int) -> bool:
    unit_column = table.unit_column(column)
    labels = {text for row in table.rows for text in _own_units(row, column, unit_column)}
    units = map(parse_unit, [*labels, *table.heading(column).unit.splitlines()])
    return table.is_time(column) or any(unit and unit.is_time for unit in units)


def _own_units(row: Row, column: int, unit_column: int | None) -> list[str]:
    """The units that a row gives itself: after its number, or in a column of units."""
    _, attached = number_and_unit(row[column]) or ("", "")
    return [text for text in (attached, "" if unit_column is None else row[unit_column]) if text]


def checked(rate: Rate) -> str:
    if isinstance(rate, InputError):
        raise rate
    return rate


def as_float(text: str) -> float:
    try:
        return float(Fraction(text)) if "/" in text else float(text)
    except ArithmeticError:
        return math.inf


def read_list(path: FilePath, name: str) -> RateList:
    """The values of parameter `name`: one row of numbers, or one column."""
    is_time = name.lower() in TIMES
    table = Table(path, [name.lower(), *GENERIC, *TIMES], ["codon"])
    has_row_names = len(table.header) > 1 and not table.heading(0).text
    is_named = table.named([name.lower(), *SITES, "codon"]) is not None
    if len(table.rows) == 1 and not is_named and (table.width > 1 or not table.header):
        table.turn_row_into_column(has_row_names)
        return RateList(list(map(checked, rates_in(table, 0, keeps_times=is_time))), None)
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
    """Warn if the rows are out of order by a column that may number the sites, as `from` or omega3 do."""
    for k in range(table.width):
        numbers = [re.sub(r"[^\d.]", "", cell) for cell in table.cells(k)]
        if k != column and are_consecutive(numbers) and not counts_up(numbers):
            cause = f"the rows are read in their order, which is not that of column {k + 1}."
            table.warn(
                table.rows[0], f"{cause} If it holds sites, sort by it, or give a column called 'site'."
            )
            return


def _site_column(table: Table) -> int | None:
    if (column := table.named(SITES)) is not None:
        return column
    words = (*SITES, "codon", "residue")
    named = (k for k in range(table.width) if table.heading(k).has_word(*words))
    return next(filter(table.is_numbering, named), None)


def rows_by_number(table: Table, rows: Iterable[Row], column: int, what: str) -> dict[int, Row]:
    """The rows by the site or position in `column`, which must be whole and differ from row to row."""
    found: dict[int, Row] = {}
    for row in rows:
        number = as_float(plain_number(row[column])) if is_number(row[column]) else math.nan
        if not number.is_integer():
            raise table.fault(row, f"the {what} '{row[column]}' is not a whole number. Write one.")
        table.add_once(found, int(number), row, what)
    return found


def _sites(table: Table, column: int) -> list[int]:
    rows = rows_by_number(table, table.rows, column, "site")
    for site in sorted(rows)[1:]:
        if site - 1 not in rows:
            raise table.fault(rows[site], f"site {site - 1} is missing before site {site}. Add a row for it.")
    return list(rows)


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
    """Refuse a title that gives a unit or speaks of times, which must not be passed over in silence."""
    for row in table.titles:
        if found := _UNIT_IN_A_TITLE.search(" ".join(row.cells)):
            remedy = "Give the column's own unit in its header, as in 'rate (1/min)' or 'rate (1/s)'."
            raise table.fault(row, f"'{found[0]}' may be the unit of the rates. {remedy}")
        times = [cell for cell in row.cells if heading(cell).name in TIMES]
        if times and not table.header and len(row.cells) <= table.width + 2:
            remedy = "Give each column a header, such as 'time (ms)' or 'rate (1/s)'."
            raise table.fault(row, f"'{times[0]}' may say that the numbers are times. {remedy}")


def _warn_of_asides(table: Table, column: int) -> None:
    """Warn of prose that mentions a unit or a time. It is too loose to convert by, or to refuse for."""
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
            table.warn(row, cause)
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
