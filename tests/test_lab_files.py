"""Tables and sequences as labs have them: named columns, keys, units, row names, tags and recoding."""

import io
import warnings
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import markovseries as ms
from markovseries._io.tables.rates import read_list

THREE = ">geneA first gene\nATGGCTAAATAA\n>geneB\nATGAAATGA\n>geneC\nATGTTTTAG\n"
CDS = "ATGGCTAAAGGTCCAGATTTGAAACGTTAA"
TAGGED = f">lcl|XX_000001.1_cds_XP_000001.1_1 [gene=abcA] [locus_tag=z0001] [protein=made up]\n{CDS}\n"
RECODED = ">selA [transl_except=(pos:7..9,aa:Sec)]\nATGGCTTGAGGTTAA\n"


def alphas(genes):
    def alpha(name):
        try:
            return genes[name]["alpha"]
        except ms.InputError:
            return None

    return [alpha(name) for name in genes]


@pytest.mark.parametrize(
    "text, expected",
    [
        ("gene,mRNA,alpha\ngeneA,0.03,0.05\ngeneB,0.09,\ngeneC,0.01,", [0.05, None, None]),
        ("gene\tmRNA\talpha\ngeneA\t0.03\t\ngeneB\t0.09\t\ngeneC\t0.01\t", [None, None, None]),
        ("gene,mRNA,mean alpha\ngeneA,0.03,0.05\ngeneB,0.09,\ngeneC,0.01,", [0.05, None, None]),
        ("gene mRNA alpha\ngeneA 0.03 n.d.\ngeneB 0.09 n.d.\ngeneC 0.01 0.02", [None, None, 0.02]),
        ("gene,alpha (1/min)\ngeneA,0.06\ngeneB,0.12\ngeneC,0.03", [0.001, 0.002, 0.0005]),
        ("gene alpha per minute\ngeneA 0.06\ngeneB 0.12\ngeneC 0.03", [0.001, 0.002, 0.0005]),
        ("gene;alpha\n;min⁻¹\ngeneA;0,06\ngeneB;0,12\ngeneC;0,03", [0.001, 0.002, 0.0005]),
        (
            'gene,"alpha\n(1/min)",note\ngeneA,3,"two\nlines"\ngeneB,7.5,5" ruler\ngeneC,1.2,',
            [0.05, 0.125, 0.02],
        ),
        ("gene,paralog,alpha\ngeneA,geneB,1\ngeneB,geneA,2\ngeneX,geneC,3", [1, 2, None]),
        (
            "gene name alpha length\ngeneA TFC3 0.1 1161\ngeneB  0.2 1275\ngeneC EFB1 0.3 207",
            [0.1, None, 0.3],
        ),
        ("gene alpha note\ngeneA 0.1 sure\ngeneB 0.2\ngeneC 0.3 unsure", [0.1, 0.2, 0.3]),
        ("gene,k_init,elongation_rate,time (min)\ngeneA,0.1,10,30", [0.1, None, None]),
        ("gene,alphaPerMin\ngeneA,6", [0.1, None, None]),
        ("gene,alpha..min.1.\ngeneA,6", [0.1, None, None]),
        ("gene,alpha,\ngeneA,6,1/min", [0.1, None, None]),
        ("| gene | alpha |\n|---|---:|\n| geneA | 0.1 |", [0.1, None, None]),
        ("gene,alpha,unit\ngeneA,3,1/min\ngeneB,0.125,1/s\ngeneC,72,per hour", [0.05, 0.125, 0.02]),
        ("gene,initiation time (s)\ngeneA,20\ngeneB,8\ngeneC,50", [0.05, 0.125, 0.02]),
        (
            '"alpha"\t"sd"\n"geneA"\t0.05\t0.001\n"geneB"\t0.125\t0.002\n"geneC"\t0.02\t0.003',
            [0.05, 0.125, 0.02],
        ),
        ('"gene" "alpha"\n"1" "geneA" 0.05\n"2" "geneB" NA\n"3" "geneC" 0.02', [0.05, None, 0.02]),
        ('"","x"\n"geneA",0.05\n"geneB",0.125\n"geneC",0.02', [0.05, 0.125, 0.02]),
        (",0\ngeneA,0.05\ngeneB,0.125\ngeneC,0.02", [0.05, 0.125, 0.02]),
        ("ORF,Gene,alpha\ngeneA,ACT1,0.05\ngeneB,TOM6,0.125\ngeneC,TOM6,0.02", [0.05, 0.125, 0.02]),
        (
            "gene\tnote\talpha\ngeneA\tactin\t0.05\ngeneB\tpart #2 of TOM\t0.125\ngeneC\t#\t0.02 # ok",
            [0.05, 0.125, 0.02],
        ),
    ],
)
def test_tables_of_alpha(write, text, expected):
    assert alphas(ms.read_genes(write("g", THREE), write("a", text))) == expected


@pytest.mark.parametrize(
    "text",
    [
        "site,omega\n1,1.5/s\n2,2.25/s\n3,0.75/s",
        "site,omega\n3,0.75\n1,1.5\n2,2.25",
        "3 0.75\n1 1.5\n2 2.25",
        "omega\tposition\n2.25\t2\n1.5\t1\n0.75\t3",
        ",0\n0,1.5\n1,2.25\n2,0.75",
        '"x"\n"1" 1.5\n"2" 2.25\n"3" 0.75',
        "omega\n(1/min)\n90\n135\n45",
        "omega [ms^-1]: 0.0015 0.00225 0.00075".replace(":", ""),
        "codon,residue,rate\nAAA,3,0.75\nGCT,1,1.5\nGGT,2,2.25",
        "# site rate\n2.0e+00 2.25\n1.0e+00 1.5\n3.0e+00 0.75",
        '"","V1","V2","V3"\n"1",1.5,2.25,0.75',
        ",0,1,2\n0,1.5,2.25,0.75",
        "site,time,time_unit\n1,2000/3,ms\n2,4/9,s\n3,1/45,min",
        "site,DwellTimeMs\n1,2000/3\n2,4000/9\n3,4000/3",
        "site,ms\n1,2000/3\n2,4000/9\n3,4000/3",
        "dwell_time_s\n2/3\n4/9\n4/3",
    ],
)
def test_rate_lists(cli, write, text):
    (found,) = cli(
        "solve tasep --order 1 --set L=4 --set beta=1 --exact --json", f"--set omega=@{write('w', text)}"
    ).json()
    assert found["observables"]["density"]["coefficients"][1] == ["2/3", "4/9", "4/3", "1"]


@pytest.mark.parametrize(
    "text, message",
    [
        ("site,omega\n1,2\n2,3\n4,5", "line 4: site 3 is missing"),
        ("site,omega\n1,2\n2,3\n1,5", "line 4: site 1 is also on line 2"),
        ("site,omega\n1,2\n2.5,3", "line 3: the site '2.5' is not a whole number"),
        ("site,omega\n1,\n2,\n3,", "line 2: '' is not a number"),
        ("site,omega (1/fortnight)\n1,2\n2,3", "line 1: the unit '1/fortnight' is not known"),
        ("site,omega\n,furlongs\n1,2\n2,3", "the unit 'furlongs' is not known"),
        ("site,omega (min)\n1,2\n2,3", "'min' is a time"),
        ("site,time_ms\n1,2\n2,0", "line 3: the time is 0"),
        ("site,omega\n1,2/min\n2,3", "line 3: '3' has no unit"),
        ("Measured in yeast per minute at noon\n2.5\n3.5", "line 1: 'per minute' may be the unit"),
        ("site,rate_nt_per_s\n1,2.5\n2,3.5", "seems to hold"),
        ("site,omega_x1000\n1,2.5\n2,3.5", "seems to hold"),
        ("site,inverse rate\n1,2.5\n2,3.5", "seems to hold"),
        ("site,log_omega\n1,2.5\n2,3.5", "logarithms"),
        ("site,omega\n1,1,5\n2,2,25\n3,0,75", "line 2: it has 3 values"),
        (",omega\n2,0.5\n0,1.5\n1,2.5", "not in the order of their numbers"),
        ("omega,omega\n1.5,2\n2.5,7", "2 columns are called 'omega'"),
    ],
)
def test_faulty_rate_lists(write, text, message):
    with pytest.raises(ms.InputError, match=message):
        read_list(write("w", text), "omega")


@pytest.mark.parametrize(
    "text",
    [
        "# dwell times in ms\n500\n250",
        "# Times are in ms\nsite,time\n1,500\n2,250",
        "500 # ms\n250",
        "5\n2\n# in 1/min",
    ],
)
def test_a_unit_in_prose_is_not_passed_over(write, text):
    with pytest.warns(ms.AccuracyWarning, match="Give their unit in the header"):
        read_list(write("w", text), "omega")


@pytest.mark.parametrize(
    "text",
    [
        "gene,length,init\ngeneA,600,NA",
        "gene,estimate,alpha_lower\ngeneA,0.2,5",
        "gene,time,rate\ngeneA,6,10",
    ],
)
def test_a_column_with_another_name_is_not_taken_in_silence(write, text):
    with pytest.warns(ms.AccuracyWarning, match="is taken for alpha"):
        ms.read_genes(write("g", THREE), write("a", text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to,rate\n3,4,4\n1,2,1\n2,3,2", "not that of column 1"),
        ("name,value\nomega3,4\nomega1,1\nomega2,2", "not that of column 1"),
        ("site,variable,value\n1,dwell_time,1\n2,dwell_time,0.5", "mentions 'dwell_time'"),
        ("site,variable,value\n1,tau,1\n2,tau,0.5", "mentions 'tau'"),
        ("site,variable,value\n1,rate_per_min,1\n2,rate_per_min,0.5", "mentions 'per min'"),
    ],
)
def test_an_order_or_a_label_in_another_column_is_not_passed_over(write, text, message):
    with pytest.warns(ms.AccuracyWarning, match=message):
        read_list(write("w", text), "omega")


def test_row_numbers_are_not_taken_for_gene_ids(write):
    table = write("a", '"","ENTREZID","alpha"\n"1",2,0.2\n"2",1,0.3')
    assert alphas(ms.read_genes(write("g", f">2\n{CDS}\n>1\n{CDS}"), table)) == [0.2, 0.3]


def test_anticodons_are_not_taken_for_codons(write):
    fasta = write("g", ">tiny\nATGGCTTAA")
    genes = ms.read_genes(fasta, codon_rates=write("c", "anticodon,mRNA codon,omega\nAGC,GCT,4\nGCT,AGC,9"))
    assert list(genes["tiny"]["omega"]) == [4]
    with pytest.raises(ms.InputError, match="no column holds codons"):
        ms.read_genes(fasta, codon_rates=write("c", "anticodon,omega\nAGC,4\nGCT,9"))


def test_sites_that_begin_elsewhere_than_the_models_are_reported(cli, write):
    rates = write("w", "site,omega\n2,1\n3,2\n4,3")
    run = cli("solve tasep --order 1 --set L=4 --set beta=1", f"--set omega=@{rates}")
    assert "begins at site 2, which is taken as 1" in run.err
    assert cli("solve translation --order 1 --set L=5", f"--set omega=@{rates}").err == ""


def test_dwell_times_are_elongation_times(write):
    fasta, times = (
        write("g", ">tiny\nATGGCTAAAGCTAAATAA"),
        write("c", "codon,time_ms\nATG,100\nGCT,20\nAAA,200"),
    )
    assert list(ms.read_genes(fasta, codon_rates=times)["tiny"]["omega"]) == [50, 5, 50, 5]
    with pytest.raises(ms.InputError, match="needs the delivery rates"):
        ms.read_genes(fasta, codon_rates=times, model=ms.load_model("two_step"))


RATE_UNITS = {
    "": 1,
    "1/s": 1,
    "s-1": 1,
    "Hz": 1,
    "per second": 1,
    "1/min": 60,
    "min^-1": 60,
    "per minute": 60,
}
RATE_UNITS |= {"/min": 60, "1/ms": Fraction(1, 1000), "ms⁻¹": Fraction(1, 1000), "1/h": 3600}
TIME_UNITS = {"s": 1, "ms": Fraction(1, 1000), "min": 60, "seconds": 1}


@st.composite
def tables(draw, key, value):
    """A table's text, the rates by key that it stands for, and the words of the message if it is faulty."""
    count = draw(st.integers(2, 6))
    keys = {"site": list(range(1, count + 1)), "gene": [f"g{n}x" for n in range(count)]}[key]
    numbers = [draw(st.integers(1, 9999)) / 100 for _ in keys]
    is_time, cause = draw(st.booleans()), None
    unit, seconds = draw(st.sampled_from(sorted((TIME_UNITS if is_time else RATE_UNITS).items())))
    rates = [Fraction(str(n)) for n in numbers]
    rates = {k: 1 / (r * seconds) if is_time else r / seconds for k, r in zip(keys, rates, strict=True)}
    if (fault := draw(st.sampled_from([None] * 6 + ["unit", "repeat"]))) == "unit":
        unit, cause = "1/week", "'?\\(?1/week\\)?'? is not known"
    elif fault:
        keys, cause = [keys[0], *keys[:-1]], "is also on line"
    name = draw(
        st.sampled_from(
            ["dwell_time", "Time" if key == "site" else "Initiation time"]
            if is_time
            else [value, value.upper()]
        )
    )
    place = draw(st.sampled_from(["{} ({})", "{} [{}]", "below"])) if unit else "{}"
    columns = {key: keys, name if place == "below" else place.format(name, unit): numbers}
    extras = {
        "sd": [draw(st.integers(1, 99)) / 10 for _ in keys],
        "mRNA": [draw(st.sampled_from([None, 7.5, 12.0])) for _ in keys],
        "note": [draw(st.sampled_from(["part #2 of it", "a, b; c", "plain", None])) for _ in keys],
        "symbol": [f"S{n}" for n in range(count)],
    }
    columns |= {extra: extras[extra] for extra in draw(st.sets(st.sampled_from(sorted(extras))).map(sorted))}
    frame = pd.DataFrame(columns).iloc[draw(st.permutations(range(count)))][
        draw(st.permutations(list(columns)))
    ]
    writer = draw(st.sampled_from(["plain", "pandas", "write.csv", "write.table"]))
    separator = {"write.csv": ",", "write.table": draw(st.sampled_from(" \t"))}.get(writer) or draw(
        st.sampled_from(",;\t")
    )
    stream = io.StringIO()
    if writer.startswith("write"):
        frame.index = frame.index.map(lambda n: str(n + 1))
        frame.to_csv(
            stream,
            sep=separator,
            quoting=2,
            na_rep="NA",
            index_label=None if writer == "write.csv" else False,
        )
    else:
        frame.to_csv(
            stream, sep=separator, index=writer == "pandas", decimal="," if separator == ";" else "."
        )
    header, *lines = stream.getvalue().splitlines()
    if place == "below":
        cells = [f"({unit})" if column == name else "-" for column in frame]
        lines.insert(0, separator.join(["-"] * (writer != "plain") + cells))
    title = draw(st.sampled_from([[], ["# run 7"], ["Supplementary Table 2", ""]]))
    return "\n".join([*title, header, *lines]), rates, cause


@settings(max_examples=5 * settings().max_examples)
@given(st.data(), st.booleans())
def test_random_tables_read_back(tmp_path_factory, data, is_list):
    folder = tmp_path_factory.getbasetemp()
    text, rates, cause = data.draw(tables(*(("site", "omega") if is_list else ("gene", "alpha"))))
    (folder / "table").write_text(text, "utf-8")
    (folder / "genes").write_text("".join(f">{name}\n{CDS}\n" for name in rates))

    def read():
        if is_list:
            return [float(Fraction(each)) for each in read_list(folder / "table", "omega").values]
        return alphas(ms.read_genes(folder / "genes", folder / "table"))

    if cause:
        with pytest.raises(ms.InputError, match=cause):
            read()
    else:
        assert read() == [float(rate) for rate in rates.values()]


@pytest.mark.parametrize(
    "header, names",
    [
        (TAGGED.split("\n")[0], ["abcA", "z0001", "Z0001"]),
        (
            ">ENST00000456328.2 cds gene:ENSG00000223972.5 gene_symbol:DDX11L1",
            ["ENST00000456328", "ENSG00000223972.5", "ENSG00000223972", "DDX11L1"],
        ),
        (">ENST00000456328", ["ENST00000456328.2"]),
        (">TX0001.1|GN0001.1|-|-|ABC-201|ABC|30|CDS:1-30|", ["TX0001", "GN0001.1", "ABC-201", "ABC"]),
        (">YAL001C TFC3 SGDID:S000000001, Chr I", ["TFC3"]),
    ],
)
def test_a_gene_answers_to_the_names_in_its_header(cli, write, header, names):
    fasta = write("g", f"{header}\n{CDS}\n>other\nATGTAA")
    for name in names:
        table = write("a", f"gene\talpha\n{name}\t0.1")
        assert ms.read_genes(fasta, table)[name]["alpha"] == 0.1
        (found,) = cli("genes", fasta, "--order 2 --json --gene", name, "--alpha", table).json()
        assert (found["gene"], found["codons"], found["at"]) == (header[1:].split()[0], 10, 0.1)


def test_a_name_that_fits_two_genes_is_reported(cli, write):
    fasta = write("g", f">a [gene=insA] [locus_tag=b1]\n{CDS}\n>b [gene=insA] [locus_tag=b2]\n{CDS}\n")
    genes = ms.read_genes(fasta, write("a", "insA 0.1\nb2 0.2"))
    with pytest.raises(ms.InputError, match="'insA' fits 2 genes: a, b"):
        genes["a"]
    assert genes["b"]["alpha"] == 0.2
    assert "fits 2 genes" in cli("genes", fasta, "--order 1 --alpha 0.1 --gene insA", status=2).err


def test_isoforms_do_not_stop_a_batch(cli, write):
    records = ["t1 gene:G1", "t2 gene:G1", "x isoform 1", "x isoform 2", "twin", "twin"]
    fasta, table = (
        write("g", "".join(f">{title}\n{CDS}\n" for title in records)),
        write("a", "G1 0.1\nx 0.2\ntwin 1"),
    )
    run = cli("genes", fasta, "--order 2 --json --cores 1 --alpha", table)
    assert [(row["gene"], row.get("at")) for row in run.json()] == [
        ("t1", 0.1),
        ("t2", 0.1),
        ("x#1", 0.2),
        ("x#2", 0.2),
        ("twin#1", None),
        ("twin#2", None),
    ]
    assert "'G1' fits 2 isoforms: t1, t2" in run.err and "'twin' is also on line 9" in run.err
    assert len(cli("genes", fasta, "--order 2 --json --cores 1 --gene G1 --alpha 0.1").json()) == 2


def test_a_coding_range_is_honoured_and_a_leader_is_reported(cli, write):
    fasta = write(
        "g",
        f">T|G|-|-|A-201|A|36|UTR5:1-6|CDS:7-36|\nGCCACC{CDS}\n"
        f">cds\n{CDS}\n>led\nGCCACC{CDS}\n>off CDS:7-99\n{CDS}",
    )
    genes = ms.read_genes(fasta, 0.1)
    np.testing.assert_array_equal(genes["A-201"]["omega"], genes["cds"]["omega"])
    with pytest.warns(ms.AccuracyWarning, match="begins with GCC, which starts in no genetic code"):
        assert genes["led"]["L"] == 12
    with pytest.raises(ms.InputError, match="30 bases, but its header says CDS:7-99"):
        genes["off"]
    assert "begins with GCC" in cli("genes", fasta, "--order 3 --alpha 0.01 --cores 1").err


def test_a_stop_codon_that_codes(cli, write):
    rates = write("c", "codon,omega\nGCT,5\nGGT,7\nTGA,0.5\nTAA,0")
    with pytest.raises(
        ms.InputError, match="TGA at codon 3, which its header declares to code for selenocysteine"
    ):
        ms.read_genes(write("g", RECODED))["selA"]
    plain, tabled = (
        write(name, RECODED.replace("[transl_except=(pos:7..9,aa:Sec)]", tag))
        for name, tag in (("p", ""), ("t", "[transl_table=4]"))
    )
    with warnings.catch_warnings(action="error"):
        for fasta, code in ((write("g", RECODED), None), (plain, 4), (plain, "Mycoplasma"), (tabled, None)):
            assert list(ms.read_genes(fasta, codon_rates=rates, genetic_code=code)["selA"]["omega"]) == [
                5,
                0.5,
                7,
            ]
    with pytest.warns(ms.AccuracyWarning, match="TGA at codon 3, which is taken to code"):
        assert ms.read_genes(plain, codon_rates=rates)["selA"]["L"] == 5
    mitochondrial = write("m", ">m\nATAGCTAGA")
    assert (
        cli("genes", mitochondrial, "--order 2 --alpha 0.1 --genetic-code 2 --json").json()[0]["codons"] == 3
    )
    assert (
        "no genetic code '99'"
        in cli("genes", mitochondrial, "--order 1 --alpha 1 --genetic-code 99", status=2).err
    )
