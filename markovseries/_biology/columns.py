"""Which column of a table of counts or densities is which, and what would make it mislead."""

import itertools
import re

import numpy as np

from markovseries._base.errors import InputError
from markovseries._io.tables.cells import Row
from markovseries._io.tables.headings import SITES
from markovseries._io.tables.table import Table
from .codons import CODON_COLUMNS
from .gene_names import NAME_COLUMNS

_THOUSANDS = re.compile(r"[1-9]\d{0,2}(\.\d{3})+")
_SAMPLE = re.compile("(^|_)(rep|replicate|sample|batch|isoform|condition|entrez|frame|length)(_|$)")
_POSITION = re.compile("(^|_)(pos|position|idx|index|coord|coordinate|offset)(_|$)")
_AMINO_ACID = re.compile(
    "[A-Z*]|(?i:ala|arg|as[np]|cys|gl[nuy]|his|ile|leu|lys|met|phe|pro|ser|thr|trp|tyr|val|ter|stop|end)"
)


def value_column(table: Table, gene: int | None, what: str) -> int:
    title = table.heading(column := table.value_column(other_than=gene))
    is_sure = title.mentions(*table.value_names) and not title.has_word("total")
    if title.name and not table.header_row.is_comment and not is_sure:
        message = f"the column '{title.text}' is taken for the {what}. If that is right, call it '{what}'."
        table.warn(table.header_row, message)
    return column


def count_column(table: Table, gene: int | None) -> int:
    title = table.heading(column := value_column(table, gene, "count"))
    if title.has_word("rna", "mrna", "rnaseq"):
        raise table.fault(
            table.header_row, f"'{title.text}' seems to be RNA-seq. Give the footprints, as 'count'."
        )
    _check_points(table, column)
    _check_blanks(table)
    return column


def _check_points(table: Table, column: int) -> None:
    """Refuse a count such as 1.270 among whole ones, since it may be over a thousand."""
    others = [row for row in table.rows if not row[column].isdecimal()]
    if 0 < len(others) < len(table.rows) and all(_THOUSANDS.fullmatch(row[column]) for row in others):
        raise table.fault(
            others[0], f"the point in '{others[0][column]}' may mark thousands. Write plain digits."
        )


def _check_blanks(table: Table) -> None:
    """Refuse an empty line in a lone column: it is a missing count, and would shift all later ones."""
    lines = sorted({row.line for row in (*table.rows, *table.asides) if row.line >= table.rows[0].line})
    if table.width == 1 and len(set(gaps := np.diff(lines))) > 1:
        raise InputError(
            f"{table.path}, line {lines[gaps.argmax()] + 1}: it has no count. Write one, or remove the line."
        )


def sample_columns(table: Table, counts: int) -> list[int]:
    """The columns that may tell samples or genes apart: labels, and numbers so named or in blocks."""

    def is_in_blocks(column: int) -> bool:
        blocks = [len(list(block)) for _, block in itertools.groupby(table.cells(column))]
        return len(blocks) == len(set(table.cells(column))) and min(blocks) > 1

    def is_named(column: int) -> bool:
        return bool(_SAMPLE.search(table.heading(column).name)) and not table.header_row.is_comment

    labels = [k for k in _labels(table) if k < counts or table.heading(k).name]
    return labels + [k for k in table.holding("number") if k != counts and (is_named(k) or is_in_blocks(k))]


def _labels(table: Table) -> list[int]:
    """The columns of text, but for amino acids."""

    def holds_amino_acids(column: int) -> bool:
        cells = set(table.cells(column)) - {""}
        is_named = table.heading(column).has_word("aa", "amino", "aminoacid", "residue")
        return is_named or (len(cells) > 1 and all(map(_AMINO_ACID.fullmatch, cells)))

    return [k for k in table.holding("text") if not holds_amino_acids(k)]


def name_column(table: Table) -> int | None:
    if (column := table.named(NAME_COLUMNS)) is not None:
        return column
    last = max(table.holding("number"), default=0)  # Text after it, with no heading, is a remark.
    if len(texts := [k for k in _labels(table) if k < last or table.heading(k).name]) > 1:
        raise table.fault(table.rows[0], "several columns hold text. Add a header that calls one 'gene'.")
    return texts[0] if texts else None


def site_column(table: Table, counts: int, genes: list[list[Row]]) -> int | None:
    """The column of positions, if one is so named. Any other that may number the codons must rise evenly."""
    if (column := table.named(SITES)) is not None:
        return column
    for k in (k for k in table.holding("number") if k != counts and all(map(str.isdecimal, table.cells(k)))):
        title = table.heading(k)
        steps = np.concatenate([np.diff([float(row[k]) for row in rows]) for rows in genes])
        is_position = not table.header or _POSITION.search(title.name) or title.name in CODON_COLUMNS
        is_ordered = len(steps) > 2 and ((steps > 0).all() or (steps < 0).all())
        if (is_position or is_ordered) and ((steps <= 0).any() or len(set(steps)) > 1):
            raise table.fault(
                table.rows[0],
                f"column {k + 1} may number the codons, but does not rise in even steps. "
                "If it does number them, call it 'position'. Otherwise leave it out.",
            )
    return None
