"""Coding sequences become the values of a model: its length, and a rate for each codon."""

from __future__ import annotations

import io
import math
import numbers
import re
import warnings
from collections.abc import Iterator, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from .._compilation.values import number
from .._declaration.model import Model
from .._errors import AccuracyWarning, InputError, unknown
from .._results.files import path_of, read_text
from .catalogue import load_model
from .reading import Table, checked

DATA = Path(__file__).parent / "data"
TRANSLOCATION = 35.0  # per second (Ciandrini, Stansfield and Romano, 2013)
_STOPS = ("TAA", "TAG", "TGA")
_REMARK = re.compile(r"[#;].*")


class Genes(Mapping[str, dict[str, Any]]):
    """Values by gene. Looking up a faulty gene raises the error that says what is wrong with it."""

    def __init__(self, fasta: Any, alpha: Any, codon_rates: Any, model: Any) -> None:
        lattices = [kind.lattice for kind in model._kinds if kind.lattice] if isinstance(model, Model) else []
        lists = sorted(model._per_site & {"omega", "k"}) if lattices else []
        if not lists or lattices[0].first not in (1, 2) or not lattices[0].last.is_Symbol:
            raise InputError("A model for genes needs sites 1..L or 2..L, and per-site rates `omega` or `k`.")
        self._first, self._length, self._small = int(lattices[0].first), lattices[0].last.name, model.small
        self._rates = _codon_rates(codon_rates, lists)
        self._fasta, self._records, self._alpha = fasta, _records(fasta), alpha
        self._alphas = None if alpha is None or isinstance(alpha, numbers.Real) else _alphas(alpha)
        if isinstance(alpha, numbers.Real) and number(alpha, "alpha", False) < 0:
            raise InputError(f"alpha is {alpha}. It must be 0 or more.")
        self._supplied = {self._length, *lists, *([self._small] if alpha is not None else [])}

    def __iter__(self) -> Iterator[str]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)

    def __contains__(self, name: object) -> bool:
        return name in self._records

    def __repr__(self) -> str:
        return f"{len(self)} genes: {', '.join(list(self)[:6])}{', ...' * (len(self) > 6)}"

    def __getitem__(self, name: str) -> dict[str, Any]:
        if name not in self._records:
            raise unknown("gene", name, self._records)
        line, bases = self._records[name]
        codons = re.findall("...", bases)
        sense = codons[self._first - 1 : -1]
        try:
            if len(bases) % 3 or len(codons) < 2:
                raise InputError(
                    f"has {len(bases)} bases, not two or more whole codons. Give its coding sequence."
                )
            if codons[-1] not in _STOPS:
                raise InputError(f"ends in {codons[-1]}, not in a stop codon. Add its stop codon.")
            if codons[0] in _STOPS or codons[0].strip("ACGT"):
                raise _bad_codon(codons[0], 1)
            rates = {key: np.array([table[codon] for codon in sense]) for key, table in self._rates.items()}
        except (InputError, KeyError) as error:
            cause = (
                _bad_codon(c := error.args[0], sense.index(c) + self._first)
                if type(error) is KeyError
                else error
            )
            raise InputError(f"{self._fasta}, line {line}: gene '{name}' {cause}") from None
        return {
            self._length: len(codons),
            **rates,
            **({} if self._alpha is None else {self._small: self._rate(name)}),
        }

    def _rate(self, name: str) -> float:
        if self._alphas is None:
            return float(self._alpha)
        if name not in self._alphas and name.upper() not in self._alphas:
            raise InputError(f"Gene '{name}' has no alpha in {self._alpha}. Add a row for it.")
        if isinstance(rate := self._alphas[name if name in self._alphas else name.upper()], InputError):
            raise InputError(f"Gene '{name}' has no alpha: {rate}")
        return rate

    def _columns(self, name: str) -> dict[str, Any]:
        """What a gene's row says about it, even if it is faulty."""
        try:
            rate = None if self._alpha is None else self._rate(name)
        except InputError:
            rate = None
        return {"gene": name, "codons": len(self._records[name][1]) // 3, self._small: rate}


def _bad_codon(codon: str, position: int) -> InputError:
    if codon in _STOPS:
        return InputError(
            f"has the stop codon {codon} inside it, at codon {position}. Check its reading frame."
        )
    if codon.strip("ACGT"):
        return InputError(f"has '{codon}' at codon {position}. Use only A, C, G and T or U.")
    return InputError(f"has {codon} at codon {position}, which has no rate. Add it to the codon table.")


def read_genes(fasta: Any = None, alpha: Any = None, *, codon_rates: Any = None, model: Any = None) -> Genes:
    """A mapping from each gene of a FASTA file to its values, for `solve` or `scan`.

    `alpha` is a number or the path of a table. By default: four yeast genes with their published alpha,
    the yeast codon rates, and the model `translation`.
    """
    if fasta is None:
        fasta, alpha = DATA / "four-genes.fasta", DATA / "four-alphas.tsv" if alpha is None else alpha
    model = load_model("translation") if model is None else model
    return Genes(fasta, alpha, codon_rates or DATA / "codon-rates.tsv", model)


def _records(path: Any) -> dict[str, tuple[int, str]]:
    """Each gene's line and bases."""
    from Bio.SeqIO.FastaIO import SimpleFastaParser

    lines = [line.strip() for line in read_text(path).split("\n")]
    lines = [line.strip('"') if line[:1] == '"' else line for line in lines]  # as a spreadsheet saves them
    lines = [line if line[:1] == ">" else _REMARK.sub("", line) for line in lines]
    starts = [n for n, line in enumerate(lines, 1) if line[:1] == ">"]
    for n, line in enumerate(lines[: starts[0] - 1] if starts else lines, 1):
        if re.fullmatch(r"[\d\s]*[ACGTU][ACGTUN\s]{5,}", line, re.IGNORECASE):
            if starts:
                raise InputError(f"{path}, line {n}: this sequence has no name. Put a >NAME line above it.")
            lines, starts = [">" + "_".join(path_of(path).name.split(".")[0].split()), *lines[n - 1 :]], [n]
            break
    if not starts:
        raise InputError(f"{path} holds no sequence. Give FASTA: a >NAME line, then the bases.")
    first = next(n for n, line in enumerate(lines) if line[:1] == ">")
    records: dict[str, tuple[int, str]] = {}
    parsed = SimpleFastaParser(io.StringIO("\n".join(lines[first:])))
    for n, (title, bases) in zip(starts, parsed, strict=True):
        if not title.split():
            raise InputError(f"{path}, line {n}: this gene has no name. Write one after the >.")
        if (name := title.split()[0]) in records:
            raise InputError(
                f"{path}, line {n}: gene '{name}' is also on line {records[name][0]}. Rename one."
            )
        records[name] = n, re.sub(r"[\s\d]+", "", bases).upper().replace("U", "T")
    return records


def _alphas(path: Any) -> dict[str, float | InputError]:
    table = Table(path)
    key = table.named(["gene", "name", "id", "orf"], list(range(table.width)))
    key = next(iter(table.columns("text")), 0) if key is None else key
    value = table.value_column(["alpha", "α", "initiation_rate", "initiation", "rate"], other_than=key)
    found: dict[str, float | InputError] = {}
    for name, (row, text) in table.keyed(key, value, "gene").items():
        found[name] = text if isinstance(text, InputError) else _float(text)
        if isinstance(rate := found[name], float) and not 0 <= rate < math.inf:
            found[name] = table.fault(row, f"alpha is {text}. It must be finite, and 0 or more.")
    # Names match in any case, unless case alone tells two of them apart.
    folded = {name.upper(): rate for name, rate in found.items()}
    return folded | found if len(folded) == len(found) else found


def _float(text: str) -> float:
    return float(text) if "/" not in text else float(Fraction(text)) if int(text.split("/")[1]) else math.inf


def _codon_rates(path: Any, lists: list[str]) -> dict[str, dict[str, float]]:
    """By codon: for `k` the rate of delivery, for `omega` that of delivery and then translocation."""
    table = Table(path)
    if not (columns := table.columns("codon")):
        raise table.fault(table.rows[0], "no column holds codons. Give a codon and its rate in each row.")
    key = table.named(["codon"], columns)
    if key is None and len(columns) > 1:
        raise table.fault(table.rows[0], "several columns hold codons. Add a header that calls one 'codon'.")
    value = table.value_column(["k"] if "k" in lists else ["k", "omega", "ω", "rate"])
    if (direct := table.named(["omega", "ω"], table.columns("number"))) is not None and "k" not in lists:
        value = direct
    elif direct == value:
        raise InputError(f"{path} gives omega, but this model needs the delivery rates. Add a column 'k'.")
    elif table.named(["k"], [value]) is None:
        message = (
            f"The rates in {path} are taken as delivery rates k. For elongation rates, call them 'omega'."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    rates = {}
    rows = table.keyed(
        columns[0] if key is None else key, value, "codon", lambda c: c.upper().replace("U", "T")
    )
    for codon, (row, text) in rows.items():
        if codon not in _STOPS:
            if len(codon) != 3 or codon.strip("ACGT"):
                raise table.fault(row, f"'{codon}' is not a codon. Write three of A, C, G and T or U.")
            rates[codon] = _float(checked(text))
            if not 0 < rates[codon] < math.inf:
                raise table.fault(row, f"the rate of {codon} is {text}. It must be finite and above 0.")
    combined = {codon: TRANSLOCATION * k / (TRANSLOCATION + k) for codon, k in rates.items()}
    return {name: rates if name == "k" or direct == value else combined for name in lists}
