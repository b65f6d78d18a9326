"""Read A-site counts by codon, and the mean densities that give them a scale."""

from __future__ import annotations

import itertools
import math
import numbers
import re
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from os import PathLike
from typing import NamedTuple

import numpy as np

from .._errors import AccuracyWarning, InputError, unknown
from .._files.tables.cells import Row, is_number, plain_number
from .._files.tables.headings import SITES
from .._files.tables.rates import as_float, numbers_in
from .._files.tables.table import Table
from .._files.text import path_of
from .._types import FilePath, Floats
from .codons import CODON_COLUMNS, genetic_code
from .gene_names import NAME_COLUMNS

FIRST_SITE = 2
_COUNTS = (
    "count",
    "counts",
    "reads",
    "read_count",
    "read_counts",
    "a_site",
    "a_site_count",
    "footprints",
    "rpf",
)
_DENSITIES = ("density", "mean_density", "ribosome_density", "densities", "rho", "ρ")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(\.\d{3})+")
_SAMPLE = re.compile("(^|_)(rep|replicate|sample|batch|isoform|condition|entrez)(_|$)")
_PER_BASE = re.compile(r"(?i)(/|\bper[ _]?)(nt|nucleotide|base|bp|kb)")
_POSITION = re.compile("(^|_)(pos|position|idx|index|coord|coordinate|offset)(_|$)")
_AMINO_ACID = re.compile(
    "[A-Z*]|(?i:ala|arg|as[np]|cys|gl[nuy]|his|ile|leu|lys|met|phe|pro|ser|thr|trp|tyr|val|ter|stop|end)"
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
    gene, named = _name_column(table), re.sub(r"(?i)^a[-_]?site_", "", path_of(path).name.partition(".")[0])
    codon = next((k for k in table.holding("codon") if k != gene), None)
    column = _value_column(table, gene, "count")
    _check_points(table, column)
    _check_blanks(table)
    if any(map(table.heading(column).has_word, ("rna", "mrna", "rnaseq"))):
        raise table.fault(
            table.header_row,
            f"'{table.heading(column).text}' seems to be RNA-seq. Give the footprints, as 'count'.",
        )
    genes: dict[str, Counted] = defaultdict(list)
    for row, count in zip(
        table.rows, numbers_in(table, column, "count", ("reads", "counts", "raw")), strict=True
    ):
        if gene is not None and not row[gene]:
            raise table.fault(row, "the gene has no name. Give it in every row.")
        genes[named or "gene" if gene is None else row[gene]].append((row, count))
    site, labels = (
        _site_column(table, column, genes.values()),
        [k for k in _labels(table) if k != gene and (k < column or table.heading(k).name)],
    )
    labels += [k for k in _samples(table, column) if k != gene]
    found: dict[str, Profile | InputError] = {}
    for name, own in genes.items():
        try:
            ordered = _of_one_sample(table, own, labels) if site is None else _by_position(table, own, site)
            found[name] = _profile(table, ordered, codon)
        except InputError as error:
            found[name] = error
    return found


def _value_column(table: Table, gene: int | None, what: str) -> int:
    title = table.heading(column := table.value_column(other_than=gene))
    if title.name and not table.header_row.is_comment and not any(map(title.mentions, table.value_names)):
        message = f"the column '{title.text}' is taken for the {what}. If that is right, call it '{what}'."
        warnings.warn(str(table.fault(table.header_row, message)), AccuracyWarning, stacklevel=2)
    return column


def _check_points(table: Table, column: int) -> None:
    """Among whole counts, 1.270 may be over a thousand."""
    others = [row for row in table.rows if not row[column].isdecimal()]
    if 0 < len(others) < len(table.rows) and all(_THOUSANDS.fullmatch(row[column]) for row in others):
        raise table.fault(
            others[0], f"the point in '{others[0][column]}' may mark thousands. Write plain digits."
        )


def _check_blanks(table: Table) -> None:
    """In a lone column, a missing count is an empty line, and would shift all later ones."""
    lines = sorted({row.line for row in (*table.rows, *table.asides) if row.line >= table.rows[0].line})
    if table.width == 1 and len(set(gaps := np.diff(lines))) > 1:
        raise InputError(
            f"{table.path}, line {lines[gaps.argmax()] + 1}: it has no count. Write one, or remove the line."
        )


def _samples(table: Table, counts: int) -> list[int]:
    """The columns of numbers that seem to tell samples or genes apart, by their names or by their blocks."""

    def is_in_blocks(column: int) -> bool:
        blocks = [len(list(block)) for _, block in itertools.groupby(table.cells(column))]
        return len(blocks) == len(set(table.cells(column))) and min(blocks) > 1

    others = (k for k in table.holding("number") if k != counts)
    is_headed = bool(table.header) and not table.header_row.is_comment
    return [k for k in others if (is_headed and _SAMPLE.search(table.heading(k).name)) or is_in_blocks(k)]


def _labels(table: Table) -> list[int]:
    """The columns of text, but for amino acids."""

    def holds_amino_acids(column: int) -> bool:
        cells = set(table.cells(column)) - {""}
        is_named = any(map(table.heading(column).has_word, ("aa", "amino", "aminoacid", "residue")))
        return is_named or (len(cells) > 1 and all(map(_AMINO_ACID.fullmatch, cells)))

    return [k for k in table.holding("text") if not holds_amino_acids(k)]


def _name_column(table: Table) -> int | None:
    if (column := table.named(NAME_COLUMNS)) is not None:
        return column
    last = max(table.holding("number"), default=0)  # Text after it, with no heading, is a remark.
    if len(texts := [k for k in _labels(table) if k < last or table.heading(k).name]) > 1:
        raise table.fault(table.rows[0], "several columns hold text. Add a header that calls one 'gene'.")
    return texts[0] if texts else None


def _site_column(table: Table, counts: int, genes: Collection[Counted]) -> int | None:
    """A column of another name that may number the codons must agree with the order of the rows."""
    if (column := table.named(SITES)) is not None:
        return column
    for k in (k for k in table.holding("number") if k != counts and all(map(str.isdecimal, table.cells(k)))):
        title, steps = (
            table.heading(k),
            np.concatenate([np.diff([float(row[k]) for row, _ in own]) for own in genes]),
        )
        is_position = not table.header or _POSITION.search(title.name) or title.name in CODON_COLUMNS
        is_ordered = len(steps) > 2 and ((steps > 0).all() or (steps < 0).all())
        if (is_position or is_ordered) and ((steps <= 0).any() or len(set(steps)) > 1):
            raise table.fault(
                table.rows[0],
                f"column {k + 1} may number the codons, but does not rise in even steps. "
                "If it does number them, call it 'position'. Otherwise leave it out.",
            )
    return None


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


def densities_for(
    genes: Iterable[str], density: float | FilePath | Mapping[str, float]
) -> dict[str, float | InputError]:
    """By gene the ribosomes a codon, or why it has none."""
    if not isinstance(density, Mapping | str | PathLike):
        if isinstance(checked := _checked(density), InputError):
            raise checked
        return dict.fromkeys(genes, checked)
    listed = density if isinstance(density, Mapping) else _read_densities(density)
    folded = {str(name).upper(): value for name, value in listed.items()}
    absent = InputError(
        f"It has no density{'' if listed is density else f' in {density}'}. Add a row for it."
    )
    return {gene: _checked(listed.get(gene, folded.get(gene.upper(), absent))) for gene in genes}


def _checked(density: object) -> float | InputError:
    if isinstance(density, numbers.Real) and 0 < float(density) < 1:
        return float(density)
    if isinstance(density, InputError):
        return density
    return InputError(f"The density is {density}. Give ribosomes a codon, which is between 0 and 1.")


def _read_densities(path: FilePath) -> dict[str, float | InputError]:
    table = Table(path, _DENSITIES, NAME_COLUMNS)
    if (gene := _name_column(table)) is None:
        raise table.fault(table.rows[0], "a column is missing. Give a gene and its density in each row.")
    column = _value_column(table, gene, "density")
    lines: dict[str, int] = {}
    for row in (*table.titles, *table.rows):
        if found := _PER_BASE.search(row.text):
            raise table.fault(row, f"'{found[0]}' may be the unit of the densities. Give ribosomes a codon.")
    for row in table.rows:
        if lines.setdefault(row[gene], row.line) != row.line:
            raise table.fault(row, f"gene '{row[gene]}' is also on line {lines[row[gene]]}. Keep one.")
    units = ("per codon", "ribosomes per codon", "ribosomes/codon", "1/codon", "/codon")
    return dict(zip(table.cells(gene), numbers_in(table, column, "density", units), strict=True))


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
