"""Tables with named columns, keys and units, against the rates that they stand for."""

import io
from fractions import Fraction

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import markovseries as ms
from markovseries._io.tables.rates import read_list

THREE = ">geneA first gene\nATGGCTAAATAA\n>geneB\nATGAAATGA\n>geneC\nATGTTTTAG\n"
CDS = "ATGGCTAAAGGTCCAGATTTGAAACGTTAA"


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
        "gene,length,init\ngeneA,600,NA",
        "gene,estimate,alpha_lower\ngeneA,0.2,5",
        "gene,time,rate\ngeneA,6,10",
    ],
)
def test_a_column_with_another_name_is_not_taken_in_silence(write, text):
    with pytest.warns(ms.AccuracyWarning, match="is taken for alpha"):
        ms.read_genes(write("g", THREE), write("a", text))


def test_row_numbers_are_not_taken_for_gene_ids(write):
    table = write("a", '"","ENTREZID","alpha"\n"1",2,0.2\n"2",1,0.3')
    assert alphas(ms.read_genes(write("g", f">2\n{CDS}\n>1\n{CDS}"), table)) == [0.2, 0.3]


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
