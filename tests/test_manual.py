"""The examples and links of the manual, against what its pages show."""

import re
from decimal import Decimal

import pytest

import markovseries as ms
from support.references import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"```(python|console|sh)\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"(\d+\.\d+(?:e[+-]\d+)?|\d+e[+-]\d+)")
PRINTS_A_SIMULATION = re.compile(r"^simulate |print\(.*ms\.simulate")


def agrees(found, shown, is_simulated):
    """Whether two decimals agree to the last digit that either shows.

    Another processor may round that digit the other way, so it may be off by one, unless it is the only
    digit of a number that was not simulated. Differences below 1e-14 are rounding errors, and do not count.
    """
    found, shown = Decimal(found), Decimal(shown)
    last_digit = Decimal(10) ** min(found.as_tuple().exponent, shown.as_tuple().exponent)
    may_differ = is_simulated or shown >= 10 * last_digit
    return abs(found - shown) <= max(last_digit * may_differ, Decimal("1e-14"))


def assert_shown(printed, shown, code):
    ours, theirs = (NUMBER.split(" ".join(text.split())) for text in (printed, shown))
    assert ours[::2] == theirs[::2], printed
    for found, expected in zip(ours[1::2], theirs[1::2], strict=True):
        assert agrees(found, expected, PRINTS_A_SIMULATION.search(code) is not None), printed


@pytest.mark.filterwarnings("ignore::markovseries.AccuracyWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples_print_what_the_page_shows(page, cli, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code, shown in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            assert_shown(capsys.readouterr().out, shown, code)
        elif language == "console":
            for command, output in re.findall(r"\$ markovseries (.*)\n([^$]*)", code):
                assert_shown(cli(command).out, output, command)
        else:
            assert all(cli(command).out for command in re.findall(r"^markovseries (.*)", code, re.MULTILINE))


def test_the_manual_teaches_every_public_name_and_its_links_work():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    assert [name for name in ms.__all__ if f"ms.{name}" not in text or getattr(ms, name) is None] == []
    for page in PAGES:
        for link in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text("utf-8")):
            assert (page.parent / link).exists(), (page.name, link)
