"""Units of rates and times, in the spellings that people use. The package works in seconds."""

import re
import unicodedata
from fractions import Fraction
from typing import NamedTuple

_SECONDS = {
    r"(u|μ|micro ?)s(ec(ond)?s?)?": Fraction(1, 10**6),
    r"(m|milli ?)s(ec(ond)?s?)?": Fraction(1, 1000),
    r"s(ec(ond)?s?)?": Fraction(1),
    r"min(ute)?s?": Fraction(60),
    r"h((ou)?rs?)?": Fraction(3600),
}
_COUNTED = r"(1|codons?|aa|amino acids?|residues?|events?|initiations?|ribosomes?|steps?|hops?|sites?)"
_EACH = r"( ?(/|per) ?(codon|aa|site|mrna|transcript))?"
_RATES = (
    rf"{_COUNTED}?{_EACH} ?(/|per) ?(?P<time>.+?){_EACH}",
    rf"({_COUNTED}[ *·])?(?P<time>.+?) ?(\^|\*\*)?[({{]?-1[)}}]?",
    r"(1|inv(erse)?) (?P<time>.+)",  # R writes 1/min as 1.min,
    r"(?P<time>.{2,}|s) 1",  # and min-1 as min.1
)
ACCEPTED = "1/s, 1/min, 1/ms or 1/h for a rate, and s, min, ms or h for a time"


class Unit(NamedTuple):
    """A number in this unit, times `factor`, is in seconds if `is_time`, and otherwise per second."""

    factor: Fraction
    is_time: bool


def parse_unit(text: str) -> Unit | None:
    plain = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2013", "-")
    if re.fullmatch(r"[(\[].*[)\]]", plain := plain.strip()):
        plain = plain[1:-1]
    plain = re.sub(r"^in ", "", re.sub(r"[\s_.]+", " ", plain.lower()).strip())
    if plain in ("hz", "hertz", "khz"):
        return Unit(Fraction(1000 if plain == "khz" else 1), is_time=False)
    if (match := re.fullmatch(rf"(?P<time>.+?){_EACH}", plain)) and (seconds := _seconds(match["time"])):
        return Unit(seconds, is_time=True)
    for pattern in _RATES:
        if (match := re.fullmatch(pattern, plain)) and (seconds := _seconds(match["time"])):
            return Unit(1 / seconds, is_time=False)
    return None


def looks_like_a_unit(text: str) -> bool:
    """Whether `text` is meant as a unit, known or not."""
    marked = re.fullmatch(
        r"[(\[].*[)\]]|per[\s_].+|[^/]*/\s*[^\W\d].*|.*[^\W\d](\^?-1|⁻¹)", text.strip(), re.I
    )
    if re.match(r"\d[.,]", text):  # a damaged number
        return False
    return bool(parse_unit(text) or (marked and text.lower() not in ("n/a", "#n/a")))


def _seconds(word: str) -> Fraction | None:
    return next((length for pattern, length in _SECONDS.items() if re.fullmatch(pattern, word)), None)
