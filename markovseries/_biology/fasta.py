"""The records of a FASTA file, and what their headers say: other names, a coding range, recoded codons."""

import io
import re
from dataclasses import dataclass
from functools import cached_property

from markovseries._base.errors import InputError
from markovseries._base.text_files import path_of, read_text
from markovseries._base.types import FilePath

_REMARK = re.compile(r"[#;].*")
_CODING_RANGE = re.compile(r"\bCDS[:=] ?(\d+)(?:-|\.\.)(\d+)")
_VERSIONED = re.compile(r"([A-Z]{2,}[A-Z_]*\d{4,})\.\d+")  # ENST00000456328.2, NM_000546.6
_AMINO_ACIDS = {"sec": "selenocysteine", "pyl": "pyrrolysine"}
# Tags of NCBI and of Ensembl, from those that name one record to those that name a whole gene.
_RECORD_TAGS = ("protein_id", "transcript_id", "transcript")
_GENE_TAGS = ("locus_tag", "gene_id", "GeneID", "gene", "gene_symbol", "gene_name", "old_locus_tag")


def without_version(name: str) -> str:
    return match[1] if (match := _VERSIONED.fullmatch(name)) else name


@dataclass(frozen=True)
class Record:
    line: int
    title: str
    bases: str

    @property
    def name(self) -> str:
        return self.title.split()[0]

    @cached_property
    def names(self) -> list[str]:
        """Every name that the record answers to, the most specific first."""
        found = [self.name, self.name.removeprefix("lcl|")]
        if "|" in self.name:
            fields = self.name.split("|")
            found += [field for field in fields if not re.fullmatch(r"-?|\d+|[a-z]{2,3}|\w+:\d+-\d+", field)]
        found += [value for tag in (*_RECORD_TAGS, *_GENE_TAGS) if (value := self.tag(tag))]
        found += re.findall(r"^\S+ (\S+) SGDID:", self.title)
        return list(dict.fromkeys(each for name in found for each in (name, without_version(name))))

    @cached_property
    def gene(self) -> str:
        """The name that a gene's isoforms have in common. In GENCODE's headers that is the second field."""
        fields = self.name.split("|")
        gencode = fields[1] if len(fields) > 5 else None
        return next(filter(None, (*map(self.tag, _GENE_TAGS), gencode)), self.name)

    def tag(self, name: str) -> str | None:
        """The value in `[name=value]`, `name=value` or `name:value`."""
        if name not in self.title:
            return None
        match = re.search(rf"\[{name}=([^\]]+)\]|(?:\s|,|db_xref=){name}[:=]([^\s\],]+)", self.title)
        return (match[1] or match[2]).strip() if match else None

    @property
    def coding_range(self) -> tuple[int, int] | None:
        """The first and last base, counted from 1."""
        match = _CODING_RANGE.search(self.title)
        return (int(match[1]), int(match[2])) if match else None

    @property
    def coding_bases(self) -> str:
        first, last = self.coding_range or (1, len(self.bases))
        return self.bases[max(first - 1, 0) : last]

    @property
    def recoded(self) -> dict[int, str]:
        """The amino acids that `transl_except` declares, by the number of their codon."""
        offset = (self.coding_range or (1, 0))[0]
        declared = re.findall(r"pos:(?:complement\()?(\d+)\.\.\d+\)?,\s*aa:(\w+)", self.title)
        return {
            (int(base) - offset) // 3 + 1: _AMINO_ACIDS.get(acid.lower(), acid) for base, acid in declared
        }


def read_records(path: FilePath) -> list[Record]:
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
    parsed = SimpleFastaParser(io.StringIO("\n".join(lines[first:])))
    records = []
    for n, (title, bases) in zip(starts, parsed, strict=True):
        if not title.split():
            raise InputError(f"{path}, line {n}: this gene has no name. Write one after the >.")
        records.append(Record(n, title.strip(), re.sub(r"[\s\d]+", "", bases).upper().replace("U", "T")))
    return records
