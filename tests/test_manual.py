"""The examples and links of the manual, against what its pages show."""

import math
import re

import pytest

import markovseries as ms
from support.references import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"```(python|console|sh)\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"(\d+\.\d+(?:e[+-]\d+)?|\d+e[+-]\d+)")


def assert_shown(printed, shown):
    """Text must match, and decimals to their last digit or so."""
    ours, theirs = (NUMBER.split(" ".join(text.split())) for text in (printed, shown))
    assert ours[::2] == theirs[::2], printed
    for found, expected in zip(ours[1::2], theirs[1::2], strict=True):
        digits = len(expected.split("e")[0].replace(".", "").lstrip("0"))
        tolerance = 0.1 if digits < 3 else 0.01
        assert math.isclose(float(found), float(expected), rel_tol=tolerance, abs_tol=1e-14), printed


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
            assert_shown(capsys.readouterr().out, shown)
        elif language == "console":
            for command, output in re.findall(r"\$ markovseries (.*)\n([^$]*)", code):
                assert_shown(cli(command).out, output)
        else:
            assert all(cli(command).out for command in re.findall(r"^markovseries (.*)", code, re.MULTILINE))


def test_the_manual_teaches_every_public_name_and_its_links_work():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    assert [name for name in ms.__all__ if f"ms.{name}" not in text or getattr(ms, name) is None] == []
    for page in PAGES:
        for link in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text("utf-8")):
            assert (page.parent / link).exists(), (page.name, link)
