"""The shape of the package and its public face, against the rules of docs/architecture.md."""

import ast
import doctest
import inspect
import re
from collections import Counter

import networkx as nx
import pytest
import sympy
from mypy import api as mypy

import markovseries as ms
from support.references import ROOT

LAYERS = """_base _model _compile _linalg _states _results _methods _analysis _symbolic _io _biology
    _batch _cli""".split()  # noqa: SIM905
MODULES = {
    path.relative_to(ROOT / "markovseries").with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in ROOT.glob("markovseries/**/*.py")
    if not path.name.startswith("__")
}
FOREIGN = {
    "_replace",
    "_print",
    "_cache",
    "_cache_file",
    "_load_index",
    "_source_stamp",
    "_exit",
    "_getframe",
}  # of named tuples, SymPy, Numba, os and sys


def imports():
    """(importer, imported module, name), also from inside functions and for type checkers alone."""
    for module, tree in MODULES.items():
        for node in (node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)):
            parts = node.module.split(".") if node.module else []
            if not node.level and parts[0] != "markovseries":
                continue
            source = (*module[: -node.level], *parts) if node.level else tuple(parts[1:])
            for alias in node.names:
                inner = (*source, alias.name)
                yield (module, inner, "") if inner in MODULES else (module, source, alias.name)


def test_each_layer_imports_only_from_those_before_it():
    assert [(a, b) for a, b, _ in imports() if b and LAYERS.index(b[0]) > LAYERS.index(a[0])] == []


def test_no_method_imports_another():
    """Only the exact solve may use the series, for its cumulants and derivatives."""
    crossing = {
        f"{'/'.join(a)} imports {'/'.join(b)}"
        for a, b, _ in imports()
        if a[:1] == b[:1] == ("_methods",) and a[1] != b[1] and (a[1], b[1]) != ("exact", "series")
    }
    assert sorted(crossing) == []


@pytest.mark.parametrize("tree", ["markovseries", "tests"])
def test_no_file_name_stands_twice(tree):
    names = Counter(path.name for path in ROOT.glob(f"{tree}/**/*.py") if path.name != "__init__.py")
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.parametrize("tree", ["markovseries", "tests"])
def test_no_folder_has_over_12_modules(tree):
    folders = Counter(path.parent for path in ROOT.glob(f"{tree}/**/*.py"))
    assert [folder for folder, count in folders.items() if count > 12] == []


def test_there_is_no_circle_of_imports():
    assert list(nx.simple_cycles(nx.DiGraph((a, b) for a, b, _ in imports()))) == []


def test_no_module_uses_the_private_members_of_another():
    assert [(a, name) for a, _, name in imports() if re.match("_[^_]", name)] == []
    for module, tree in MODULES.items():
        nodes = list(ast.walk(tree))
        attributes = [
            node for node in nodes if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr)
        ]
        own = {
            node.attr
            for node in attributes
            if isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
        }
        own |= {getattr(node, "name", None) or getattr(node, "id", None) for node in nodes}
        assert {node.attr for node in attributes} - own - FOREIGN == set(), module


def test_the_catalogue_uses_only_the_public_api():
    for path in ROOT.glob("models/*.py"):
        assert not re.search(r"\._[a-z]", path.read_text("utf-8")), path


@pytest.mark.parametrize("name", sorted(set(ms.__all__) - {"nothing"}))
def test_each_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public = getattr(ms, name)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for test in doctest.DocTestFinder().find(public, name, module=False, globs={"ms": ms, "sympy": sympy}):
        runner.run(test)
    assert runner.tries and not runner.failures
    if inspect.isfunction(public):
        listed = public.__doc__.partition("Parameters\n")[2]
        assert [each for each in inspect.signature(public).parameters if each not in listed] == []


def test_a_type_checker_sees_every_public_name(write, monkeypatch):
    monkeypatch.chdir(ROOT)
    lines = [f"reveal_type(ms.{name})" for name in ms.__all__]
    lines += ["ms.sovle(1)", "ms.solve(ms.load_model('tasep'), 2).estimate()['current'].valeu"]
    report = mypy.run([str(write("use.py", "\n".join(["import markovseries as ms", *lines])))])[0]
    assert report.count("Revealed type") == len(ms.__all__) and 'Revealed type is "Any"' not in report
    assert 'no attribute "sovle"' in report and '"Value" has no attribute "valeu"' in report


def test_the_architecture_page_explains_every_module_and_no_other():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    tables = page.partition("## The modules")[2].partition("## Where things go")[0]
    listed = re.findall(r"^\| `(?:\w+/)*(\w+)` \|", tables, re.MULTILINE)
    assert sorted(listed) == sorted(module[-1] for module in MODULES)
