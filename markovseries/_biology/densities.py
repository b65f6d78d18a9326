"""Read the mean densities that give counts a scale."""

import numbers
import re
from collections.abc import Iterable, Mapping
from os import PathLike

from markovseries._base.errors import InputError
from markovseries._base.types import FilePath
from markovseries._io.tables.cells import Row
from markovseries._io.tables.rates import numbers_in
from markovseries._io.tables.table import Table
from .columns import name_column, value_column
from .gene_names import NAME_COLUMNS

_DENSITIES = ("density", "mean_density", "ribosome_density", "densities", "rho", "ρ")
_PER_BASE = re.compile(r"(?i)(/|\bper[ _]?)(nt|nucleotide|base|bp|kb)")


def densities_for(
    genes: Iterable[str], density: float | FilePath | Mapping[str, float]
) -> dict[str, float | InputError]:
    """Each gene's mean number of ribosomes a codon, or why it has none."""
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
    if (gene := name_column(table)) is None:
        raise table.fault(table.rows[0], "a column is missing. Give a gene and its density in each row.")
    column = value_column(table, gene, "density")
    for row in (*table.titles, *table.rows):
        if found := _PER_BASE.search(row.text):
            raise table.fault(row, f"'{found[0]}' may be the unit of the densities. Give ribosomes a codon.")
    seen: dict[str, Row] = {}
    for row in table.rows:
        table.add_once(seen, row[gene], row, "gene")
    units = ("per codon", "ribosomes per codon", "ribosomes/codon", "1/codon", "/codon")
    return dict(zip(table.cells(gene), numbers_in(table, column, "density", units), strict=True))
