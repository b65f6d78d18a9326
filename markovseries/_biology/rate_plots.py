"""Figures of rates that were inferred from counts. They need no screen."""

from collections.abc import Mapping, Sequence

import numpy as np

from markovseries._base.types import FilePath
from markovseries._io.plots import panels
from .gene_inference import Rates
from .riboseq import FIRST_SITE


def save_gene_rates(path: FilePath, genes: Mapping[str, Rates]) -> None:
    """Save a figure with each gene's profile beside its rates."""
    with panels(path, len(genes), 2) as grid:
        for (left, right), (name, found) in zip(grid, genes.items(), strict=True):
            positions, loose = FIRST_SITE + np.arange(len(found.rates)), found.is_loose
            left.plot(positions, found.density, "o", color="crimson", markersize=2.5, label="measured")
            left.plot(positions, found.fitted, "k", linewidth=1, label="fitted")
            left.set_title(f"{name}, misfit {found.misfit:.1%}", parse_math=False)
            left.set(xlabel="codon", ylabel="density")
            fixed = positions[~loose], found.rates[~loose], found.errors[~loose]
            right.errorbar(*fixed, fmt="o", color="k", markersize=2.5, linewidth=0.6, label="rate")
            right.plot(positions[loose], found.rates[loose], "x", color="grey", label="not fixed by the data")
            right.set(xlabel="codon", ylabel="rate / alpha", yscale="log")
            for ax in (left, right):
                ax.legend(fontsize="small", ncols=2, framealpha=0.7)


def save_codon_rates(
    path: FilePath, codons: Sequence[str], rates: Sequence[float], errors: Sequence[float]
) -> None:
    order = np.argsort(rates)
    with panels(path, 1, 1, width=14) as [[ax]]:
        ax.bar(np.take(codons, order), np.take(rates, order), yerr=np.take(errors, order), color="grey")
        ax.set(ylabel="omega, per second", xmargin=0.01)
        ax.tick_params("x", rotation=90)
