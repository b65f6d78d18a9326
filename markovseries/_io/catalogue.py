"""Find a model by name: in the catalogue, in another package, or in a user's file."""

import importlib
import pkgutil
import sys
import traceback
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from markovseries import models
from markovseries._base.errors import Error, InputError, unknown
from markovseries._base.text_files import path_of, read_text
from markovseries._base.types import FilePath
from markovseries._model.chain import Chain
from markovseries._model.model import Model

ENTRY_POINTS = "markovseries.models"


def _built_in() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(models.__path__))


def model_names() -> list[str]:
    return list(dict.fromkeys([*_built_in(), *sorted(entry_points(group=ENTRY_POINTS).names)]))


def load_model(name: FilePath) -> Any:
    """Find a model in the catalogue, in an installed package, or in a file.

    Parameters
    ----------
    name : str or path
        A name that `markovseries models` lists, or a .py file that defines `model`. The file is run.

    Returns
    -------
    Model or Chain

    Raises
    ------
    InputError
        If there is no such model, or its file fails.

    Examples
    --------
    >>> ms.load_model("tasep").parameters
    ('L', 'alpha', 'beta', 'ell', 'omega')
    """
    if name in _built_in():
        return importlib.import_module(f"{models.__name__}.{name}").model
    if (path := path_of(name)).suffix == ".py":
        return _model_in(_run(path), str(path))
    for entry in entry_points(group=ENTRY_POINTS, name=str(name)):
        try:
            found = entry.load()
        except Exception as error:
            raise InputError(
                f"The plug-in '{name}' failed to load: {error!r}. Reinstall its package."
            ) from error
        return found if isinstance(found, Model | Chain) else _model_in(vars(found), f"The plug-in '{name}'")
    raise InputError(f"{unknown('model', name, model_names())} Or give the path of a .py file.")


def _run(path: Path) -> dict[str, object]:
    source, folder = read_text(path), str(path.resolve().parent)
    # It is no importable module, so workers are sent its functions whole.
    names: dict[str, object] = {"__name__": "__model__", "__file__": str(path)}
    sys.path.insert(0, folder)
    try:
        exec(compile(source, str(path), "exec"), names)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        line = lines[-1] if lines else getattr(error, "lineno", 1)
        foreign = f"{type(error).__name__}: {getattr(error, 'msg', error)}"
        cause = error if isinstance(error, Error) else foreign
        raise InputError(f"{path}, line {line}: {cause}") from error
    finally:
        sys.path.remove(folder)
    return names


def _model_in(names: dict[str, object], where: str) -> Model | Chain:
    if not isinstance(model := names.get("model"), Model | Chain):
        raise InputError(f"{where} has no Model or Chain called `model`. Add `model = ms.Model(...)`.")
    return model
