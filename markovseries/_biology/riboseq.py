"""Read A-site counts by codon."""

import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from markovseries._base.errors import InputError, unknown
from markovseries._base.text_files import path_of
from markovseries._base.types import FilePath, Floats
from markovseries._io.tables.cells import Row
from markovseries._io.tables.rates import numbers_in, rows_by_number
from markovseries._io.tables.table import Table
from .codons import CODON_COLUMNS, genetic_code
from .columns import count_column, name_column, sample_columns, site_column
from .gene_names import NAME_COLUMNS

FIRST_SITE = 2
_COUNTS = (
    "count",
    "counts",
    "reads",
    "read_count",
    "read_counts",
    "a_site",
    "asite",
    "a_site_count",
    "footprints",
    "rpf",
)


class Profile(NamedTuple):
    """A gene's A-site counts, from codon 2 to the stop."""

    counts: Floats
    codons: list[str] | None
    notes: list[str]  # what is doubtful about it


def read_counts(path: FilePath) -> dict[str, Profile | InputError]:
    """Each gene's profile, or what is wrong with it. A file with no names is one gene, named after it."""
    table = Table(path, _COUNTS, (*NAME_COLUMNS, *CODON_COLUMNS))
    gene = name_column(table)
    column = count_column(table, gene)
    codon = next((k for k in table.holding("codon") if k != gene), None)
    file_name = re.sub(r"(?i)^a[-_]?site_", "", path_of(path).name.partition(".")[0]) or "gene"
    numbers = numbers_in(table, column, "count", ("reads", "counts", "raw"))
    counts = {row.line: count for row, count in zip(table.rows, numbers, strict=True)}
    names = [file_name] * len(table.rows) if gene is None else table.cells(gene)
    genes: dict[str, list[Row]] = defaultdict(list)
    for row, name in zip(table.rows, names, strict=True):
        if not name:
            raise table.fault(row, "the gene has no name. Give it in every row.")
        genes[name].append(row)
    site = site_column(table, column, list(genes.values()))
    labels = [k for k in sample_columns(table, column) if k != gene]
    blocks = Counter(name for name, _ in itertools.groupby(names))
    found: dict[str, Profile | InputError] = {}
    for name, rows in genes.items():
        try:
            if site is None:
                _check_one_sample(table, rows, labels, blocks[name])
            else:
                rows = _by_position(table, rows, site)
            codons = None if codon is None else [row[codon] for row in rows]
            found[name] = profile = as_profile(
                [_checked(table, row, counts[row.line]) for row in rows], codons
            )
            if site is None and profile.codons and profile.codons[0] == "ATG":
                profile.notes.append(
                    "It begins with ATG, which is taken as codon 2. If that is the start, remove its row."
                )
        except InputError as error:
            found[name] = error
    return found


def _check_one_sample(table: Table, rows: list[Row], labels: list[int], blocks: int) -> None:
    """Refuse the rows of two samples or isoforms, which without positions would pass for one long gene."""
    if blocks > 1:
        cause = "the gene's rows are not together. Keep one sample, or add a column 'position'."
        raise table.fault(rows[-1], cause)
    for row, k in itertools.product(rows, labels):
        if row[k] != rows[0][k]:
            cause = f"the gene has both '{rows[0][k]}' and '{row[k]}'. Keep one, or add a column 'position'."
            raise table.fault(row, cause)


def _by_position(table: Table, rows: list[Row], column: int) -> list[Row]:
    """A gene's rows in the order of their positions, which must run from 2 with no gap."""
    placed = sorted(rows_by_number(table, rows, column, "position").items())
    for expected, (position, row) in enumerate(placed, FIRST_SITE):
        if position != expected:
            cause = (
                f"position {expected} is missing" if position > expected else f"the position is {position}"
            )
            raise table.fault(row, f"{cause}. Give every codon from 2, the one after the start, to the stop.")
    return [row for _, row in placed]


def _checked(table: Table, row: Row, count: float | InputError) -> float:
    if isinstance(count, InputError):
        raise count
    if not 0 <= count < math.inf:
        raise table.fault(row, f"the count is {count:g}. It must be finite, and 0 or more.")
    return count


def as_profile(given: object, codons: list[str] | None = None) -> Profile:
    try:
        counts = np.array(given, float)
    except (TypeError, ValueError):
        counts = np.zeros(0)
    if counts.ndim != 1 or not len(counts) or not ((counts >= 0) & (counts < math.inf)).all():
        raise InputError("The counts must be a list of finite numbers, 0 or more, from codon 2 to the stop.")
    codons = codons and [codon.upper().replace("U", "T") for codon in codons]
    notes = []
    if (counts % 1).any():
        notes.append("Its counts are not whole numbers. The errors and the prior hold only for raw reads.")
    if codons and codons[-1] not in genetic_code(1).stops:
        notes.append(f"It ends in {codons[-1]}, which is taken as its stop codon.")
    sense = genetic_code(1).sense
    if odd := [(n, codon) for n, codon in enumerate((codons or [])[:-1], FIRST_SITE) if codon not in sense]:
        notes.append("At position {} it has '{}', which is no sense codon. Check that row.".format(*odd[0]))
    return Profile(counts, codons, notes)


def selected(profiles: Iterable[str], names: Iterable[str] | str | None) -> list[str]:
    """The genes with these names, in any case, or all."""
    known = list(profiles)
    if names is None:
        return known
    folded = {name.upper(): name for name in known} | {name: name for name in known}
    found = []
    for name in [names] if isinstance(names, str) else names:
        if (key := folded.get(name) or folded.get(str(name).upper())) is None:
            raise unknown("gene", name, known)
        found.append(key)
    return list(dict.fromkeys(found))
