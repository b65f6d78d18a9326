"""Genetic codes, and the rates of codons.

A ribosome waits for its tRNA, delivered at the rate k, and then translocates. The two mean times add:

    1 / omega = 1 / k + 1 / TRANSLOCATION
"""

import functools
import math
import re
from typing import NamedTuple

from markovseries._base.errors import InputError, unknown, warn
from markovseries._base.types import FilePath
from markovseries._io.tables.cells import Row
from markovseries._io.tables.headings import TIMES
from markovseries._io.tables.rates import as_float, checked, holds_times, rates_in
from markovseries._io.tables.table import Table

TRANSLOCATION = 35.0  # per second (Ciandrini, Stansfield and Romano, 2013)
CODON_COLUMNS = ("codon", "codons", "triplet")
_ELONGATION = ("omega", "ω", "elongation_rate")


class GeneticCode(NamedTuple):
    """The sense and stop codons. In a few codes a codon is in both sets: it stops only at the end."""

    sense: frozenset[str]
    stops: frozenset[str]


@functools.cache
def genetic_code(code: int | str) -> GeneticCode:
    """One of NCBI's genetic codes, by number or by name."""
    from Bio.Data import CodonTable

    tables = {str(number): table for number, table in CodonTable.unambiguous_dna_by_id.items()}
    tables |= {name.lower(): table for name, table in CodonTable.unambiguous_dna_by_name.items()}
    if (table := tables.get(str(code).strip().lower())) is None:
        raise unknown("genetic code", str(code).lower(), tables)
    return GeneticCode(frozenset(table.forward_table), frozenset(table.stop_codons))


@functools.cache
def start_codons() -> frozenset[str]:
    """The codons that start a gene in any genetic code."""
    from Bio.Data import CodonTable

    return frozenset(
        codon for table in CodonTable.unambiguous_dna_by_id.values() for codon in table.start_codons
    )


def read_codon_rates(path: FilePath, lists: list[str], code: GeneticCode) -> dict[str, dict[str, float]]:
    """The rate of each codon, for each of the model's `lists`: `k`, `omega` or both."""
    preferred = ["k", *_ELONGATION] if "k" in lists else [*_ELONGATION, "k"]
    table = Table(path, [*preferred, "rate", *TIMES], CODON_COLUMNS)
    key = _codon_column(table)
    column = table.value_column(other_than=key)
    heading = table.heading(column)
    is_direct = holds_times(table, column) or heading.mentions(*_ELONGATION)
    if is_direct and "k" in lists:
        raise InputError(f"{path} gives omega, but this model needs the delivery rates. Add a column 'k'.")
    if not is_direct and not heading.mentions("k"):
        warn(f"The rates in {path} are taken as delivery rates k. For elongation rates, call them 'omega'.")
    rates: dict[str, float] = {}
    seen: dict[str, Row] = {}
    for row, rate in zip(table.rows, rates_in(table, column), strict=True):
        codon = row[key].upper().replace("U", "T")
        if len(codon) != 3 or codon.strip("ACGT"):
            raise table.fault(row, f"'{codon}' is not a codon. Write three of A, C, G and T or U.")
        table.add_once(seen, codon, row, "codon")
        if isinstance(rate, str) and 0 < as_float(rate) < math.inf:
            rates[codon] = as_float(rate)
        elif codon not in code.stops | genetic_code(1).stops:  # Tables list stops with 0, or with no rate.
            raise table.fault(row, f"the rate of {codon} is {checked(rate)}. It must be finite and above 0.")
    combined = {codon: TRANSLOCATION * k / (TRANSLOCATION + k) for codon, k in rates.items()}
    return {name: rates if name == "k" or is_direct else combined for name in lists}


def _codon_column(table: Table) -> int:
    if (column := table.named(CODON_COLUMNS)) is not None:
        return column
    columns = [k for k in table.holding("codon") if not re.search("anti_?codon", table.heading(k).name)]
    columns = [k for k in columns if table.heading(k).has_word("codon")] or columns
    if not columns:
        raise table.fault(table.rows[0], "no column holds codons. Give a codon and its rate in each row.")
    if len(columns) > 1:
        raise table.fault(table.rows[0], "several columns hold codons. Add a header that calls one 'codon'.")
    return columns[0]
