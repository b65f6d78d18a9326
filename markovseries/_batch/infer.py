"""`infer`: elongation rates from Ribo-seq counts, for many genes."""

from __future__ import annotations

import functools
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from importlib.metadata import version
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from markovseries._analysis.fitting.fit_result import LOOSE
from markovseries._base import progress as _progress
from markovseries._base.errors import InputError, warn
from markovseries._base.limits import Limit
from markovseries._base.text_files import check_output
from markovseries._base.types import FilePath, Floats, ParameterValue, Values
from markovseries._biology import codon_inference, riboseq
from markovseries._biology.densities import densities_for
from markovseries._biology.gene_inference import Rates, infer_rates, shared_values
from markovseries._biology.riboseq import FIRST_SITE, Profile
from markovseries._io.spreadsheet import write_csv
from .dispatch import Case, Columns, Outcome, Row, Runner, check_some_solved

if TYPE_CHECKING:
    import pandas as pd

SITE_COLUMNS = ("position", "codon", "count", "density", "fitted", "rate", "rate_error", "is_loose")
COLUMNS = ("gene", *SITE_COLUMNS, "misfit", "warning", "failure")
CODON_COLUMNS = ("codon", "omega", "omega_error", "sites")
_ARRAYS = ("rates", "errors", "density", "fitted")
_OVERDISPERSED = 2  # the deviance for each degree of freedom above which a fit warns


class Inferred(NamedTuple):
    """One gene's profile and rates, or else its `failure`."""

    gene: str
    profile: Profile | None
    rates: Rates | None
    failure: str | None = None

    @property
    def warning(self) -> str | None:
        notes = [*self.profile.notes, self.rates.warning] if self.profile and self.rates else []
        return " ".join(filter(None, notes)) or None

    def rows(self) -> Iterator[Row]:
        """The gene's rows of the table: one for each codon, or one with its failure."""
        if not (self.profile and (rates := self.rates)):
            yield {"gene": self.gene, "failure": self.failure}
            return
        counts, codons, _ = self.profile
        arrays = counts, rates.density, rates.fitted, rates.rates, rates.errors, rates.is_loose
        numbers = [each.tolist() for each in arrays]
        shared = {"gene": self.gene, "misfit": rates.misfit, "warning": self.warning}
        positions = range(FIRST_SITE, FIRST_SITE + len(counts))
        for cells in zip(positions, codons or [""] * len(counts), *numbers, strict=True):
            yield shared | dict(zip(SITE_COLUMNS, cells, strict=True))


def _fit_gene(
    shared: dict[str, ParameterValue], footprint: int, gene: tuple[Floats, float], memory: float
) -> Outcome:
    """Fit a gene's counts and mean density. The row holds the arrays as text, so that a journal can."""
    found = infer_rates(*gene, shared, footprint, memory)
    arrays = {name: json.dumps(getattr(found, name).tolist()) for name in _ARRAYS}
    return Outcome(arrays | {"warning": found.warning})


class Counts:
    """The genes that were asked for, each with its profile and density or with what is wrong."""

    def __init__(
        self,
        counts: FilePath | Mapping[str, ArrayLike],
        density: float | FilePath | Mapping[str, float],
        genes: Iterable[str] | None,
    ) -> None:
        profiles: Mapping[str, Profile | InputError]
        if isinstance(counts, Mapping):
            profiles = {str(name): riboseq.as_profile(each) for name, each in counts.items()}
        else:
            profiles = riboseq.read_counts(counts)
        self.names = riboseq.selected(profiles, genes)
        if not self.names:
            raise InputError("There is no gene to infer. Give the counts of one or more.")
        self.valid: dict[str, tuple[Profile, float]] = {}
        self.failures: dict[str, str] = {}
        for name, mean in densities_for(self.names, density).items():
            if isinstance(profile := profiles[name], InputError):
                self.failures[name] = str(profile)
            elif isinstance(mean, InputError):
                self.failures[name] = str(mean)
            else:
                self.valid[name] = profile, mean

    def by_site(
        self, values: Values | None, runner: Runner, deliver: Callable[[Inferred], object] = lambda gene: None
    ) -> list[Inferred]:
        """Fit each gene by itself. `deliver` gets each in turn, as soon as those before it are done."""
        shared, footprint = shared_values(values, set())
        cases = {name: Case(name, {"failure": failure}) for name, failure in self.failures.items()}
        for name, (profile, density) in self.valid.items():
            inputs = profile.counts, density
            cases[name] = Case(name, {"gene": name}, inputs, (version("markovseries"), shared, name, inputs))
        found: list[Inferred] = []

        def collect(case: Case, _: object) -> Iterator[Row]:
            found.append(self._inferred(str(case.name), case.row))
            deliver(found[-1])
            return found[-1].rows()

        job = functools.partial(_fit_gene, shared, footprint)
        columns = Columns(["gene"], [*_ARRAYS, "warning"], COLUMNS)
        runner.run(job, [cases[name] for name in self.names], columns, collect, "genes to fit")
        check_some_solved([each.failure and f"{each.gene}: {each.failure}" for each in found])
        return found

    def _inferred(self, name: str, row: Row) -> Inferred:
        """The gene of a finished row. Its arrays leave the row, since their text is large."""
        if row.get("failure"):
            return Inferred(name, None, None, row["failure"])
        rates, errors, density, fitted = (np.array(json.loads(row.pop(column))) for column in _ARRAYS)
        return Inferred(name, self.valid[name][0], Rates(rates, errors, density, fitted, row["warning"]))

    def by_codon(self, values: Values | None, runner: Runner) -> list[Row]:
        """A row for each codon that occurs. A gene that cannot be used is left out, with a warning."""
        if runner.scheduler is not None:
            raise InputError("The rates by codon are one fit, which runs here. Leave the scheduler out.")
        if runner.out is not None:
            check_output(runner.out)
        shared, footprint = shared_values(values, {"alpha"})
        genes, failures = [], dict(self.failures)
        for name, (profile, density) in self.valid.items():
            try:
                genes.append(codon_inference.as_gene(profile, density, footprint))
            except InputError as error:
                failures[name] = str(error)
        check_some_solved([failures.get(name) and f"{name}: {failures[name]}" for name in self.names])
        found = codon_inference.infer_codon_rates(genes, shared, footprint, Limit.of(runner.memory))
        columns = zip(
            found.codons, found.rates.tolist(), found.errors.tolist(), found.sites.tolist(), strict=True
        )
        rows = [dict(zip(CODON_COLUMNS, cells, strict=True)) for cells in columns if cells[-1]]
        warn(*_codon_warnings(found, failures))
        if runner.out is not None:
            write_csv(runner.out, CODON_COLUMNS, rows)
        return rows


def _codon_warnings(found: codon_inference.CodonRates, failures: Mapping[str, str]) -> Iterator[str]:
    if failures:
        name = next(iter(failures))
        yield f"{len(failures)} genes are left out. The first, {name}: {failures[name]}"
    codons = np.array(found.codons)
    if len(absent := codons[found.sites == 0]):
        yield f"No gene has {', '.join(absent)}, so the table lacks them. Add genes."
    if len(loose := codons[(found.sites > 0) & (found.errors > LOOSE * found.rates)]):
        yield f"The data do not fix {', '.join(loose)}: the error is over {LOOSE:.0%}. Add genes."
    if found.dispersion > _OVERDISPERSED:
        yield (
            f"The counts vary {found.dispersion:.3g} times as much as one rate for each codon explains. "
            "The errors are widened to allow for that."
        )


def infer(
    counts: FilePath | Mapping[str, ArrayLike],
    density: float | FilePath | Mapping[str, float],
    values: Values | None = None,
    *,
    genes: Iterable[str] | None = None,
    by_codon: bool = False,
    out: FilePath | None = None,
    cores: int | None = None,
    memory: float | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Find the elongation rates of `translation` from Ribo-seq counts, with standard errors.

    The count at site i is Poisson, with a mean in proportion to the density rho_i of the closure. The rates
    are those of `fit`, under a prior that each is within a factor of 10 of its gene's typical rate.

    Parameters
    ----------
    counts : str, path or mapping
        A-site counts from codon 2 to the stop: a table, or a list for each gene.
    density : float, str, path or mapping
        Ribosomes a codon: of all genes, or by gene.
    values : mapping, optional
        Such as `ell`. The drop-off rate `mu` is 0 unless it is given.
    genes : list of str, optional
        Only these.
    by_codon : bool
        Fit one rate for each of the 61 codons to all genes together. The table must list the codons.
    out : str or path, optional
        A CSV file to write. Without `by_codon` an interrupted run resumes from it.
    cores : int, optional
    memory : float, optional
        The limit in gigabytes. By default 4.
    scheduler : str, optional
        The address of a Dask scheduler.
    progress : bool

    Returns
    -------
    pandas.DataFrame
        A row for each position of each gene, whose `rate` is omega / alpha, and at the stop beta / alpha.
        A gene that fails has one row, which says why in `failure`. With `by_codon`, a row for each codon.

    Raises
    ------
    InputError
        If a file cannot be read, or every gene fails.

    Examples
    --------
    >>> table = ms.infer({"short": [1000, 4000, 1000]}, 0.01, progress=False)
    >>> table["rate"].round().tolist(), table["rate_error"].round().tolist()
    ([194.0, 49.0, 194.0], [6.0, 1.0, 6.0])
    """
    import pandas as pd

    given, runner = Counts(counts, density, genes), Runner(out, cores, memory, scheduler)
    with _progress.job("infer") if progress else _progress.hidden():
        if by_codon:
            return pd.DataFrame(given.by_codon(values, runner), columns=CODON_COLUMNS)
        found = given.by_site(values, runner)
    table = pd.DataFrame([row for each in found for row in each.rows()], columns=COLUMNS)
    return table.astype({"position": "Int64", "is_loose": "boolean"})
