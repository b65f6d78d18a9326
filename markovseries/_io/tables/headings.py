"""What a header cell says: the name of its column, and perhaps a unit."""

import re
from typing import NamedTuple

from .units import parse_unit

TIMES = (
    *(
        "dwell_time",
        "dwell_times",
        "dwell",
        "time",
        "times",
        "tau",
        "τ",
        "duration",
        "residence",
        "period",
        "interval",
        "delay",
        "t_init",
    ),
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
UNITS = ("unit", "units", "uom")
GENERIC = ("rate", "rates", "value", "values")  # As part of a longer name they may be any quantity's.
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
    *("lower", "upper", "fc", "ratio", "fold", "pvalue"),
    *UNITS,
}
_TRANSFORMED = re.compile(
    r"(^|_)(neg_?)?(log(?!_?phase)\d*|ln(alpha|omega|rate|k)?(_|$))"
    r"|(^|_)(inverse|inv|reciprocal|nt|nucleotides?|bp|kb|percent|x_?10+)(_|$)|\^|%|×|\*|^1/"
)


class Heading(NamedTuple):
    text: str
    name: str  # in lower case, with underscores between its words
    unit: str

    def has_word(self, *words: str) -> bool:
        return any(f"_{word}_" in f"_{self.name}_" for word in words)

    def mentions(self, *names: str) -> bool:
        """Whether it heads one of these quantities: `mean_alpha` mentions alpha, and `alpha_sd` does not."""
        return self.has_word(*names) and not self.is_derived

    @property
    def is_derived(self) -> bool:
        return not _DERIVED.isdisjoint(self.name.split("_"))

    @property
    def is_transformed(self) -> bool:
        """Whether it heads a logarithm, a multiple, an inverse, or a count of something other than codons."""
        return bool(_TRANSFORMED.search(self.name))


def heading(cell: str) -> Heading:
    if bracketed := re.fullmatch(r"(.*?)[\s_]*[(\[](.*)[)\]]", cell):
        unit = "" if bracketed[2].strip() in ("", "-", "1") else bracketed[2].strip()
        return Heading(cell, _name(bracketed[1]), unit)
    words = re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", cell)
    if len(cell) > 1 and cell.lower() != "min" and parse_unit(cell):
        return Heading(cell, "", cell)
    for gap in re.finditer(r"[\s_.,]+|(?=/)", words):
        name, rest = _name(words[: gap.start()]), words[gap.end() :]
        if name and rest and (parse_unit(rest) or re.match(r"/|per[\s_.]", rest, re.IGNORECASE)):
            return Heading(cell, name, rest)
    whole = _name(words)
    name, _, last = whole.rpartition("_")
    # What follows "time" is a unit, if it is nothing else.
    if name in TIMES and whole not in TIMES and last not in _DERIVED | {"mean", "median", "avg"}:
        return Heading(cell, name, last)
    return Heading(cell, whole, "")


def _name(text: str) -> str:
    return re.sub(r"[\s_.-]+|(?<=[a-z]{3})(?=[A-Z])", "_", text).lower().strip("_")
