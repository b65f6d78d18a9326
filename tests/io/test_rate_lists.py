"""Lists of per-site rates, against the rates that they stand for or the fault that they have."""

import gzip

import pytest

import markovseries as ms
from markovseries._io.tables.rates import read_list


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2,3",
        "1.5 2 3",
        "[1.5, 2, 3]",
        "1,5;2;3",
        "3/2\n2\n3",
        "1.5,\n2,\n3,",
        "omega\t1.5\t2\t3",
        "Table 1\nAAA 1.5\nCCC 2\nAAA 3",
        "a,omega,c\n9,1.5,9\n8,2,8\n7,3,7",
    ],
)
def test_shapes_of_a_rate_list(cli, write, text):
    (found,) = cli(
        "solve tasep --order 1 --set L=4 --set beta=1 --exact --json", f"--set omega=@{write('w', text)}"
    ).json()
    assert found["observables"]["density"]["coefficients"][1] == ["2/3", "1/2", "1/3", "1"]


@pytest.mark.parametrize(
    "text, message",
    [
        ("1.5\n2.O\n3", "line 2: '2.O' is not a number"),
        ("1.S\n2\n3", "line 1: '1.S' is not a number"),
        ("AAA\nCCC 2\nGGG 3", "line 1: '' is not a number"),
        ("#DIV/0!\n2\n3", "line 1: '#DIV/0!' is not a number"),
        ("1\n#N/A\n3", "line 2: '#N/A' is not a number"),
        ("codon,copies,rate\nAAA,,x\nCCC,2,2\nGGG,3,3", "line 2: 'x' is not a number"),
        ("copy number rate wobble\n7 1.5 1\n2 2.5 0.6", "line 2: 3 columns hold numbers"),
        ("1.5,,3", "line 1: '' is not a number"),
        ("AAA 1,500\nCCC 2,250", "line 1: the comma in '1,500' may mark decimals or thousands"),
        ("AAA;1.500\nCCC;2,25", "line 2: the comma"),
        ("1,5\n2,7\n3,2", "line 1: '1,5' may be one number or two"),
        ("4 1.5\n9 2.5", "line 1: 2 columns hold numbers"),
        ("1\n2\n3 4\n5", "line 3: it has 2 values"),
        ("", "holds no numbers"),
        (b"PK\x03\x04", "not plain text"),
        (gzip.compress(b"1\n2\n", mtime=0)[:-6], "damaged"),
    ],
)
def test_ambiguous_or_damaged_lists_are_refused(write, text, message):
    with pytest.raises(ms.InputError, match=f"rates.txt.*{message}"):
        read_list(write("rates.txt", text), "omega")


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


def test_sites_that_begin_elsewhere_than_the_models_are_reported(cli, write):
    rates = write("w", "site,omega\n2,1\n3,2\n4,3")
    run = cli("solve tasep --order 1 --set L=4 --set beta=1", f"--set omega=@{rates}")
    assert "begins at site 2, which is taken as 1" in run.err
    assert cli("solve translation --order 1 --set L=5", f"--set omega=@{rates}").err == ""
