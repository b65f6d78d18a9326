"""What a header cell says: the name of its column, and perhaps a unit."""

from __future__ import annotations

import re
from typing import NamedTuple

from .units import parse_unit

TIMES = (
    *("dwell_time", "dwell_times", "dwell", "time", "times", "tau", "τ", "duration"),
    *("decoding_time", "residence_time", "waiting_time", "elongation_time", "initiation_time"),
)
SITES = (
    "site",
    "sites",
    "position",
    "positions",
    "pos",
    "codon_position",
    "codon_index",
    "codon_number",
    "i",
)
ROW_NAMES = ("", "unnamed:_0", "x", "index", "row", "row_names")
UNITS = ("unit", "units")
# A column such as alpha_sd is about the values, and does not hold them.
_DERIVED = {
    "sd",
    "std",
    "stdev",
    "se",
    "sem",
    "stderr",
    "err",
    "error",
    "ci",
    "var",
    "variance",
    "cv",
    "rank",
}
_LOGARITHM = re.compile(r"(^|_)(ln|log\d*)(_|$)")


class Heading(NamedTuple):
    text: str
    name: str  # in lower case, with underscores between its words
    unit: str

    def mentions(self, name: str) -> bool:
        """As `mean_alpha` does, and `alpha_sd` does not."""
        return f"_{name}_" in f"_{self.name}_" and not self.is_derived

    @property
    def is_derived(self) -> bool:
        return not _DERIVED.isdisjoint(self.name.split("_"))

    @property
    def is_logarithm(self) -> bool:
        return bool(_LOGARITHM.search(self.name))


def heading(cell: str) -> Heading:
    if bracketed := re.fullmatch(r"(.*?)[\s_]*[(\[](.*)[)\]]", cell):
        unit = "" if bracketed[2].strip() in ("", "-", "1") else bracketed[2].strip()
        return Heading(cell, _name(bracketed[1]), unit)
    for gap in re.finditer(r"[\s_.,]+|(?=/)", cell):
        name, rest = _name(cell[: gap.start()]), cell[gap.end() :]
        if name and rest and (parse_unit(rest) or re.match(r"/|per[\s_.]", rest, re.IGNORECASE)):
            return Heading(cell, name, rest)
    name, _, last = _name(cell).rpartition("_")
    # What follows "time" is a unit, if it is nothing else.
    if name in TIMES and _name(cell) not in TIMES and last not in _DERIVED | {"mean", "median", "avg"}:
        return Heading(cell, name, last)
    return Heading(cell, _name(cell), "")


def _name(text: str) -> str:
    return re.sub(r"[\s_.-]+", "_", text.lower()).strip("_")
