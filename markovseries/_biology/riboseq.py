"""Read A-site counts by codon."""

from __future__ import annotations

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
from markovseries._io.tables.cells import Row, is_number, plain_number
from markovseries._io.tables.rates import as_float, numbers_in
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

Counted = list[tuple[Row, float | InputError]]


class Profile(NamedTuple):
    """From codon 2 to the stop."""

    counts: Floats
    codons: list[str] | None
    notes: list[str]  # what is doubtful about it


def read_counts(path: FilePath) -> dict[str, Profile | InputError]:
    """By gene its profile, or what is wrong with it. A file with no names is one gene, called as the file."""
    table = Table(path, _COUNTS, (*NAME_COLUMNS, *CODON_COLUMNS))
    gene = name_column(table)
    column, codon = count_column(table, gene), next((k for k in table.holding("codon") if k != gene), None)
    file_name = re.sub(r"(?i)^a[-_]?site_", "", path_of(path).name.partition(".")[0]) or "gene"
    counts = numbers_in(table, column, "count", ("reads", "counts", "raw"))
    genes: dict[str, Counted] = defaultdict(list)
    for row, count in zip(table.rows, counts, strict=True):
        if gene is not None and not row[gene]:
            raise table.fault(row, "the gene has no name. Give it in every row.")
        genes[file_name if gene is None else row[gene]].append((row, count))
    site = site_column(table, column, [[row for row, _ in own] for own in genes.values()])
    labels = [k for k in sample_columns(table, column) if k != gene]
    blocks = (
        Counter(name for name, _ in itertools.groupby(table.cells(gene))) if gene is not None else Counter()
    )
    found: dict[str, Profile | InputError] = {}
    for name, own in genes.items():
        try:
            if site is None and blocks[name] > 1:
                raise table.fault(
                    own[-1][0],
                    "the gene's rows are not together. Keep one sample, or add a column 'position'.",
                )
            ordered = _of_one_sample(table, own, labels) if site is None else _by_position(table, own, site)
            found[name] = profile = _profile(table, ordered, codon)
            if site is None and profile.codons and profile.codons[0] == "ATG":
                profile.notes.append(
                    "It begins with ATG, which is taken as codon 2. If that is the start, remove its row."
                )
        except InputError as error:
            found[name] = error
    return found


def _of_one_sample(table: Table, rows: Counted, labels: list[int]) -> Counted:
    """With no positions, the rows of two samples or isoforms would pass for one long gene."""
    first = rows[0][0]
    for row, k in ((row, k) for row, _ in rows for k in labels if row[k] != first[k]):
        raise table.fault(
            row, f"the gene has both '{first[k]}' and '{row[k]}'. Keep one, or add a column 'position'."
        )
    return rows


def _by_position(table: Table, rows: Counted, column: int) -> Counted:
    placed: dict[int, tuple[Row, float | InputError]] = {}
    for row, count in rows:
        if not (is_number(row[column]) and (number := as_float(plain_number(row[column]))).is_integer()):
            raise table.fault(row, f"the position '{row[column]}' is not a whole number. Write one.")
        if (position := int(number)) in placed:
            raise table.fault(
                row, f"position {position} is also on line {placed[position][0].line}. Keep one."
            )
        placed[position] = row, count
    for expected, position in enumerate(sorted(placed), FIRST_SITE):
        if position != expected:
            cause = (
                f"position {expected} is missing" if position > expected else f"the position is {position}"
            )
            raise table.fault(
                placed[position][0],
                f"{cause}. Give every codon from 2, the one after the start, to the stop.",
            )
    return [placed[position] for position in sorted(placed)]


def _profile(table: Table, rows: Counted, codon_column: int | None) -> Profile:
    for row, count in rows:
        if isinstance(count, InputError):
            raise count
        if not 0 <= count < math.inf:
            raise table.fault(row, f"the count is {count:g}. It must be finite, and 0 or more.")
    codons = None if codon_column is None else [row[codon_column] for row, _ in rows]
    return as_profile([count for _, count in rows], codons)


def as_profile(given: object, codons: list[str] | None = None) -> Profile:
    try:
        counts = np.array(given, float)
    except (TypeError, ValueError):
        counts = np.zeros(0)
    if counts.ndim != 1 or not len(counts) or not ((counts >= 0) & (counts < math.inf)).all():
        raise InputError("The counts must be a list of finite numbers, 0 or more, from codon 2 to the stop.")
    codons, notes = codons and [codon.upper().replace("U", "T") for codon in codons], []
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
