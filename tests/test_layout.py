import re
import tomllib

from references import ROOT

LAYERS = [
    "_errors",
    "_types",
    "_progress",
    "_declaration",
    "_compilation",
    "_results",
    "_engines",
    "_solving",
    "_checks",
    "_tolerance",
    "_inspection",
    "_symbolic",
    "_applications",
]


def test_each_layer_imports_only_from_those_above_it():
    for path in ROOT.glob("markovseries/**/*.py"):
        if (layer := path.relative_to(ROOT).parts[1].removesuffix(".py")) in LAYERS:
            used = re.findall(r"from \.+(_\w+)", path.read_text("utf-8"))
            assert set(used) <= set(LAYERS[: LAYERS.index(layer) + 1]), path


def test_the_catalogue_uses_only_the_public_api():
    for path in ROOT.glob("models/*.py"):
        assert not re.search(r"\._[a-z]", path.read_text("utf-8")), path


def test_every_package_is_in_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {
        ".".join(path.parent.relative_to(ROOT).parts) for path in ROOT.glob("markovseries/**/__init__.py")
    }
    assert set(listed) == found | {"markovseries.models"}
