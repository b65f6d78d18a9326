"""CSV files that a spreadsheet opens safely, and the journal from which a batch resumes."""

import contextlib
import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from markovseries._base.errors import InputError
from markovseries._base.text_files import check_output, is_stream, replacing
from markovseries._base.types import FilePath

_MONTHS = "jan|feb|mar|march|apr|april|may|jun|june|jul|july|aug|sep|sept|oct|nov|dec"
# What a spreadsheet would turn into a formula, a number, a date or a truth value.
_NOT_TEXT = re.compile(
    rf"""\s*([=+\-@'"].*|[\d.,:/%$-]+(e[+-]?\d+|-?({_MONTHS}))?|({_MONTHS})-?\d+|true|false)""", re.I | re.S
)


def _cell(value: object) -> str:
    if isinstance(value, str):
        text = re.sub(r"[\x00-\x1f\x7f]", " ", value)
        return f"'{text}" if _NOT_TEXT.fullmatch(text) else text
    return "" if value is None or value != value else str(value)


def _encoded(rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    for row in rows:
        cells = [_cell(value) for value in row]
        # Where semicolons separate cells, an unquoted one would start a new cell.
        hides_formula = any(re.search(r";\s*[=+\-@]", cell) for cell in cells)
        quoting = csv.QUOTE_ALL if hides_formula else csv.QUOTE_MINIMAL
        csv.writer(text, lineterminator="\n", quoting=quoting).writerow(cells)  # type: ignore[arg-type]
    return text.getvalue().encode()


def write_csv(path: FilePath, columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> None:
    data = _encoded([columns, *([row.get(column) for column in columns] for row in rows)])
    with replacing(path) as stream:
        # Without the mark, Excel takes UTF-8 for a Windows code page.
        stream.write(data if data.isascii() else b"\xef\xbb\xbf" + data)


@contextlib.contextmanager
def csv_writer(
    path: FilePath, columns: Sequence[str]
) -> Iterator[Callable[[Iterable[Iterable[object]]], object]]:
    """A function that adds rows to a table too long to hold. The file is replaced only at the end."""
    with replacing(path) as stream:
        stream.write(_encoded([columns]))
        yield lambda rows: stream.write(_encoded(rows))


def _value(cell: str) -> int | float | str | None:
    for kind in (int, float):
        try:
            return kind(cell)
        except ValueError:
            continue
    return cell.removeprefix("'") or None


class Journal:
    """Finished rows, each appended to OUT.partial with a key. With no file as `out`, it keeps nothing."""

    def __init__(self, out: FilePath | None, columns: Sequence[str]) -> None:
        self.columns = [*columns, "key"]
        self.path: Path | None = None
        self.rows: dict[str, dict[str, object]] = {}
        if out is not None and not is_stream(target := check_output(out)):
            self.path = target.with_name(f"{target.name}.partial")
            self._resume(self.path)

    def _resume(self, path: Path) -> None:
        data = path.read_bytes() if path.is_file() else b""
        data = data[: data.rfind(b"\n") + 1]  # A kill can cut the last line.
        csv.field_size_limit(max(csv.field_size_limit(), len(data)))  # A cell may hold a whole profile.
        lines = list(csv.reader(data.decode(errors="replace").replace("\0", "").split("\n")[:-1]))
        if lines and lines[0][-1:] != ["key"]:
            raise InputError(f"{path} is in the way, and is not from an earlier run. Move it.")
        header = [cell.removeprefix("'") for cell in lines[0]] if lines else []
        if header == self.columns:
            for *cells, key in (line for line in lines[1:] if len(line) == len(header)):
                self.rows[key] = dict(zip(header[:-1], map(_value, cells), strict=True))
        with replacing(path) as stream:
            stream.write(data if header == self.columns else _encoded([self.columns]))

    def add(self, key: str, row: Mapping[str, object]) -> None:
        if self.path:
            try:
                with self.path.open("ab") as stream:
                    stream.write(_encoded([[*(row.get(column) for column in self.columns[:-1]), key]]))
            except OSError as error:
                raise InputError(
                    f"{self.path} cannot be written: {error.strerror}. Mend that, and resume."
                ) from None

    def discard(self) -> None:
        if self.path:
            self.path.unlink(missing_ok=True)
