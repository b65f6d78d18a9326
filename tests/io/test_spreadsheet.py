"""Written tables, against names that a spreadsheet would take for formulas or dates."""

import csv
import os


def test_gene_names_stay_text(cli, write, tmp_path):
    names = ["=1+1", "@x", "-2", "SEPT2", "1E5", "007", "x;=1", "../up", "$\\bad{$", 'a,"b"', "\u03b1"]
    fasta = write("g", "".join(f">{name}\nATGAAATAA\n" for name in names))
    cli(
        "genes",
        fasta,
        "--alpha 0.1 --order 2 --cores 1 --out",
        tmp_path / "t.csv",
        "--plot",
        tmp_path / "p.png",
    )
    found = [row["gene"] for row in csv.DictReader((tmp_path / "t.csv").read_text("utf-8-sig").splitlines())]
    assert found == [f"'{name}" for name in names[:6]] + names[6:]
    assert sorted(os.listdir(tmp_path)) == ["g", "p.png", "t.csv"]
