"""Reading and replacing files, against oversized input and interrupted writes."""

import gzip
import os

import pytest

import markovseries as ms
from markovseries._base import text_files as files


def test_the_size_limit_holds_after_unpacking(write, monkeypatch):
    monkeypatch.setattr(files, "MOST_BYTES", 1000)
    with pytest.raises(ms.InputError, match="Split it"):
        ms.read_genes(write("g.gz", gzip.compress(b">a\n" + b"A" * 2000)))


def test_an_output_is_never_half_overwritten(cli, write, tmp_path):
    old = write("old.csv", "precious")
    with pytest.raises(KeyboardInterrupt), files.replacing(old) as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    cli("genes examples --order 1 --set mu=-1 --cores 1 --out", old, status=2)
    assert "also an input" in cli("genes", old, "--alpha 1 --order 1 --out", old, status=2).err
    assert old.read_text() == "precious" and os.listdir(tmp_path) == ["old.csv"]
