"""Match the names in a table or on the command line to the records of a FASTA file."""

import math
import re
from collections import Counter, defaultdict

from markovseries._base.errors import InputError, warn
from markovseries._base.types import FilePath
from markovseries._io.tables.cells import MISSING, Row
from markovseries._io.tables.rates import as_float, rate_column, rates_in
from markovseries._io.tables.table import Table
from .fasta import Record, without_version

NAME_COLUMNS = (
    "gene",
    "name",
    "id",
    "orf",
    "gene_id",
    "gene_name",
    "locus_tag",
    "transcript",
    "transcript_id",
)
_ALPHAS = (
    "alpha",
    "α",
    "initiation_rate",
    "initiation",
    "init_rate",
    "k_init",
    "tir",
    "rate",
    "initiation_time",
    "dwell_time",
    "waiting_time",
)
Offer = tuple[tuple[int, bool, bool], float | InputError]  # how vaguely a row names a gene, and its rate


class Names:
    """The records of a FASTA file by name. Each has its own key: its name, with #1, #2, ... if shared."""

    def __init__(self, records: list[Record]) -> None:
        total, seen = Counter(record.name for record in records), Counter[str]()
        self.records: dict[str, Record] = {}
        for record in records:
            key = record.name
            while key in self.records or (key in total and (key != record.name or total[key] > 1)):
                seen[record.name] += 1
                key = f"{record.name}#{seen[record.name]}"
            self.records[key] = record
        self.repeated = [name for name, count in total.items() if count > 1]
        self._exact: dict[str, list[str]] = defaultdict(list)
        self._folded: dict[str, list[str]] = defaultdict(list)
        for key, record in self.records.items():
            for name in record.names:
                self._exact[name].append(key)
            for name in {key.upper(), *map(str.upper, record.names)}:
                self._folded[name].append(key)

    def find(self, name: str) -> list[str]:
        """The keys that `name` fits: as it is written, or else in any case, or else in any version."""
        if name in self.records:
            return [name]
        folded = name.upper()
        return (
            self._exact.get(name) or self._folded.get(folded) or self._folded.get(without_version(folded), [])
        )

    def are_isoforms(self, keys: list[str]) -> bool:
        return len({self.records[key].gene for key in keys}) == 1

    def twin(self, key: str) -> Record | None:
        """Another record with the very same header."""
        record = self.records[key]
        others = (self.records[other] for other in self._exact[record.name] if other != key)
        return next((other for other in others if other.title == record.title), None)

    def ambiguity(self, name: str, keys: list[str]) -> str:
        kind = "isoforms" if self.are_isoforms(keys) else "genes"
        return f"'{name}' fits {len(keys)} {kind}: {', '.join(keys[:5])}{', ...' * (len(keys) > 5)}."


def read_alphas(path: FilePath, names: Names) -> tuple[dict[str, float | InputError], list[str]]:
    """Each gene's alpha or why it has none, and the names whose alpha several isoforms share."""
    table = Table(path, _ALPHAS, NAME_COLUMNS)
    first_guess = table.named(NAME_COLUMNS[:1])
    first_guess = next(iter(table.holding("text")), 0) if first_guess is None else first_guess
    column = rate_column(table, "alpha", other_than=first_guess)
    key = _name_column(table, column, names)
    transcripts = table.named(["transcript", "transcript_id"])
    if transcripts not in (None, key) and not table.heading(key).has_word("transcript"):
        warn(f"{path}: '{table.heading(key).text}' is used, as it fits more than the transcripts do.")
    seen: dict[str, Row] = {}
    offers: dict[str, list[Offer]] = defaultdict(list)
    shared = []
    for row, text in zip(table.rows, rates_in(table, column), strict=True):
        name = row[key]
        if name.lower() in MISSING and not names.find(name):
            continue
        table.add_once(seen, name, row, "gene")
        rate = text if isinstance(text, InputError) else as_float(text)
        if isinstance(rate, float) and not 0 <= rate < math.inf:
            rate = table.fault(row, f"alpha is {text}. It must be finite, and 0 or more.")
        if len(keys := names.find(name)) > 1:
            if names.are_isoforms(keys):
                shared.append(name)
            else:
                rate = table.fault(row, f"{names.ambiguity(name, keys)} Use a name that fits one.")
        for each in keys:
            vagueness = len(keys), name != each, name not in names.records[each].names
            offers[each].append((vagueness, rate))
    return {each: _most_specific(found, each, path) for each, found in offers.items()}, shared


def _name_column(table: Table, value_column: int, names: Names) -> int:
    """The column that fits most genes: among those that the header calls a name, if any of them fits."""

    def merit(column: int) -> tuple[bool, int, bool, bool]:
        fitting = sum(bool(names.find(cell)) for cell in set(table.cells(column)))
        is_name = table.heading(column).has_word(*NAME_COLUMNS, "symbol")
        is_name &= not re.search("paralog|ortholog|homolog|neighbo|partner", table.heading(column).name)
        return is_name and fitting > 0, fitting, is_name, column in texts

    texts = table.holding("text")
    if not (columns := [k for k in range(table.width) if k != value_column]):
        raise table.fault(table.rows[0], "a column is missing. Give a name and its rate in each row.")
    # Row numbers could fit genes that are called 1, 2, ... by chance.
    labelled = [k for k in columns if k in texts or table.heading(k).name in NAME_COLUMNS]
    headed = [k for k in columns if table.heading(k).name]
    return max(labelled or headed or columns, key=merit)


def _most_specific(offers: list[Offer], key: str, path: FilePath) -> float | InputError:
    best = min(vagueness for vagueness, _ in offers)
    rates = {rate for vagueness, rate in offers if vagueness == best}
    if len(rates) > 1:
        return InputError(f"{path}: several rows fit '{key}' by different names, and they differ. Keep one.")
    return rates.pop()
