"""Coding sequences become the values of a model: its length, and a rate for each codon."""

import numbers
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from markovseries._base.errors import InputError, unknown, warn
from markovseries._base.text_files import path_of
from markovseries._base.types import FilePath, ParameterValue
from markovseries._compile.values import number
from markovseries._io.catalogue import load_model
from markovseries._model.chain import Chain
from markovseries._model.model import Model
from . import codons
from .fasta import Record, read_records
from .gene_names import Names, read_alphas

DATA = Path(__file__).parent / "data"


class Genes(Mapping[str, dict[str, ParameterValue]]):
    """A mapping from each gene to its values, from `read_genes`.

    A gene answers to every name that its header gives. Looking up a faulty one raises the `InputError` that
    says what is wrong with it.

    Examples
    --------
    >>> ms.read_genes()
    4 genes: YDR223W, YDR233C, YOR045W, YAL008W
    """

    def __init__(
        self,
        fasta: FilePath,
        alpha: float | FilePath | None,
        codon_rates: FilePath,
        model: Model | Chain,
        code: int | str | None,
    ) -> None:
        unfit = InputError("A model for genes needs sites 1..L or 2..L, and per-site rates `omega` or `k`.")
        if not isinstance(model, Model):
            raise unfit
        lattices = [kind.lattice for kind in model.structure.kinds if kind.lattice]
        lists = sorted(model.structure.per_site & {"omega", "k"}) if lattices else []
        if not lists or lattices[0].first not in (1, 2) or not lattices[0].last.is_Symbol:
            raise unfit
        self._first, self._length = int(lattices[0].first), lattices[0].last.name
        self._small = model.small or "alpha"
        default_code = codons.genetic_code(1 if code is None else code)
        self._rates = codons.read_codon_rates(codon_rates, lists, default_code)
        self._fasta, self._alpha, self._code = fasta, alpha, code
        self._names = Names(read_records(fasta))
        self._alphas: dict[str, float | InputError] = {}
        shared: list[str] = []
        if isinstance(alpha, numbers.Real):
            if (rate := float(number(alpha, "alpha", False))) < 0:
                raise InputError(f"alpha is {alpha}. It must be 0 or more.")
            self._alphas = dict.fromkeys(self._names.records, rate)
        elif alpha is not None:
            self._alphas, shared = read_alphas(path_of(alpha), self._names)
        self.supplied = {self._length, *lists, *([self._small] if alpha is not None else [])}
        repeated = [name for name in self._names.repeated if not self._names.twin(self._names.find(name)[0])]
        for names, what in ((repeated, "Each is solved"), (shared, f"They share its alpha in {alpha}")):
            if names:
                more = f", as do those of {len(names) - 1} more names" if len(names) > 1 else ""
                warn(f"{self._names.ambiguity(names[0], self._names.find(names[0]))} {what}{more}.")

    def __iter__(self) -> Iterator[str]:
        return iter(self._names.records)

    def __len__(self) -> int:
        return len(self._names.records)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and len(self._names.find(name)) == 1

    def __repr__(self) -> str:
        return f"{len(self)} genes: {', '.join(list(self)[:6])}{', ...' * (len(self) > 6)}"

    def __getitem__(self, name: str) -> dict[str, ParameterValue]:
        key, *others = self.select(name)
        if others:
            raise InputError(f"{self._names.ambiguity(name, [key, *others])} Choose one.")
        record = self._names.records[key]
        if twin := self._names.twin(key):
            first, second = sorted((record.line, twin.line))
            raise InputError(
                f"{self._fasta}, line {second}: gene '{record.name}' is also on line {first}. Rename one."
            )
        where = f"{self._fasta}, line {record.line}: gene '{record.name}'"
        try:
            triplets, notes = self._codons(record)
        except InputError as error:
            raise InputError(f"{where} {error}") from None
        for note in notes:
            warn(f"{where} {note}")
        sense = triplets[self._first - 1 : -1]
        rates = {name: np.array([table[codon] for codon in sense]) for name, table in self._rates.items()}
        alpha = {} if self._alpha is None else {self._small: self._rate(key)}
        return {self._length: len(triplets), **rates, **alpha}

    def select(self, name: str) -> list[str]:
        """The keys of the gene that answers to `name`, or of all its isoforms."""
        if not (keys := self._names.find(name) if isinstance(name, str) else []):
            raise unknown("gene", name, self)
        if not self._names.are_isoforms(keys):
            raise InputError(f"{self._names.ambiguity(name, keys)} Choose one.")
        return keys

    def _codons(self, record: Record) -> tuple[list[str], list[str]]:
        """A gene's codons, each checked to have a rate, and notes on what is doubtful about them."""
        first, last = record.coding_range or (1, len(record.bases))
        if record.coding_range and not 1 <= first <= last <= len(record.bases):
            raise InputError(
                f"has {len(record.bases)} bases, but its header says CDS:{first}-{last}. Mend one."
            )
        bases = record.coding_bases
        triplets = re.findall("...", bases)
        if len(bases) % 3 or len(triplets) < 2:
            raise InputError(
                f"has {len(bases)} bases, not two or more whole codons. Give its coding sequence."
            )
        code = codons.genetic_code(self._code or record.tag("transl_table") or record.tag("gcode") or 1)
        if triplets[-1] not in code.stops:
            raise InputError(
                f"ends in {triplets[-1]}, not in a stop codon. Add one, or choose another genetic code."
            )
        if triplets[0] not in code.sense:
            raise _bad_codon(triplets[0], 1, code, {})
        notes = []
        if triplets[0] not in codons.start_codons():
            notes.append(
                f"begins with {triplets[0]}, which starts in no genetic code. Check for a 5' leader."
            )
        rated = next(iter(self._rates.values())).keys()
        inner = triplets[self._first - 1 : -1]
        for codon in sorted(set(inner) - (rated & code.sense), key=inner.index):
            positions = [n for n, each in enumerate(inner, self._first) if each == codon]
            if codon not in rated:
                raise _bad_codon(codon, positions[0], code, record.recoded)
            if undeclared := [n for n in positions if n not in record.recoded]:
                notes.append(f"has the stop codon {codon} at codon {undeclared[0]}, which is taken to code.")
        return triplets, notes

    def _rate(self, key: str) -> float:
        if key not in self._alphas:
            raise InputError(f"Gene '{key}' has no alpha in {self._alpha}. Add a row for it.")
        if isinstance(rate := self._alphas[key], InputError):
            raise InputError(f"Gene '{key}' has no alpha: {rate}")
        return rate

    def describe(self, key: str) -> dict[str, object]:
        """What a gene's row says about it, even if it is faulty."""
        rate = self._alphas.get(key)
        length = len(self._names.records[key].coding_bases) // 3
        return {"gene": key, "codons": length, self._small: None if isinstance(rate, InputError) else rate}


def _bad_codon(codon: str, position: int, code: codons.GeneticCode, recoded: Mapping[int, str]) -> InputError:
    if codon.strip("ACGT"):
        return InputError(f"has '{codon}' at codon {position}. Use only A, C, G and T or U.")
    if position in recoded:
        return InputError(
            f"has {codon} at codon {position}, which its header declares to code for {recoded[position]}. "
            f"Give {codon} a rate in the codon table."
        )
    if codon not in code.sense:
        return InputError(
            f"has the stop codon {codon} inside it, at codon {position}. Check its reading frame. If "
            f"{codon} codes there, choose its genetic code, and give it a rate in the codon table."
        )
    return InputError(f"has {codon} at codon {position}, which has no rate. Add it to the codon table.")


def read_genes(
    fasta: FilePath | None = None,
    alpha: float | FilePath | None = None,
    *,
    codon_rates: FilePath | None = None,
    model: Model | Chain | None = None,
    genetic_code: int | str | None = None,
) -> Genes:
    """Turn coding sequences into the values of a model, for `solve` or `scan`.

    A gene of L codons becomes L, its alpha, and for each site the rate of its codon. From the delivery rate k
    of a codon, its elongation rate is omega = 35 * k / (35 + k) per second.

    Parameters
    ----------
    fasta : str or path, optional
        By default four yeast genes, with their published alpha.
    alpha : float, str or path, optional
        The initiation rate of all genes, or a table by gene.
    codon_rates : str or path, optional
        A table. By default that of yeast.
    model : Model, optional
        By default `translation`.
    genetic_code : int or str, optional
        One of NCBI's. By default each header's `transl_table`, or the standard code.

    Returns
    -------
    Genes

    Raises
    ------
    InputError
        If a file cannot be read. The message names its line.

    Examples
    --------
    >>> ms.read_genes()["YOR045W"]["L"]
    62
    """
    if fasta is None:
        fasta, alpha = DATA / "four-genes.fasta", DATA / "four-alphas.tsv" if alpha is None else alpha
    model = load_model("translation") if model is None else model
    return Genes(fasta, alpha, codon_rates or DATA / "codon-rates.tsv", model, genetic_code)
