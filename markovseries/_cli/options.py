"""Turn the text of options into models, values and safe paths."""

import contextlib
import itertools
import os
import warnings
from argparse import Namespace

import markovseries as ms
from markovseries._base.errors import AccuracyWarning, Error, InputError
from markovseries._base.text_files import check_output
from markovseries._base.types import ParameterValue
from markovseries._compile.binding import BoundModel
from markovseries._compile.values import number
from markovseries._io.plots import figure_format
from markovseries._io.tables.cells import is_number, plain_number
from markovseries._io.tables.rates import read_list
from markovseries._model.chain import Chain
from markovseries._model.model import Model


def pair(text: str, option: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise InputError(f"{option} takes NAME=VALUE, not '{text}'.")
    return name, value


def values_of(options: Namespace, model: Model | Chain) -> dict[str, ParameterValue]:
    values: dict[str, ParameterValue] = {}
    first_sites = {}
    for name, text in (pair(each, "--set") for each in options.set):
        if name in values:
            raise InputError(f"'{name}' is set twice. Keep one.")
        if text[0] == "@":
            entries, first_sites[name] = read_list(text[1:], name)
        else:
            entries = [plain_number(entry.strip()) for entry in text.split(",")]
        values[name] = entries[0] if len(entries) == 1 else entries
    if isinstance(model, Model) and any(site is not None for site in first_sites.values()):
        _compare_sites(model, values, first_sites)
    return values


def _compare_sites(
    model: Model, values: dict[str, ParameterValue], first_sites: dict[str, int | None]
) -> None:
    """Warn if a file numbers its sites otherwise than the model, since it may be one site off."""
    with contextlib.suppress(Error):  # The command itself will say what is wrong.
        spans = BoundModel(model, values, 0 if model.small else None, observables=[]).layout.spans
        for name in first_sites.keys() & spans.keys():
            if first_sites[name] not in (None, first := int(spans[name][0, 0])):
                message = (
                    f"The file of '{name}' begins at site {first_sites[name]}, which is taken as {first}."
                )
                warnings.warn(message, AccuracyWarning, stacklevel=1)


def check_outputs(options: Namespace) -> None:
    """Refuse an output that would replace an input, or another output."""
    given = vars(options)
    files = ("model", "fasta", "alpha", "codon_rates", "counts", "density")
    inputs = [given[key].removeprefix("@") for key in files if given.get(key)]
    inputs += [each.partition("=")[2].strip().removeprefix("@") for each in options.set]
    outputs = {key: given[key] for key in ("out", "profiles", "plot") if given.get(key)}
    for key, path in outputs.items():
        (figure_format if key == "plot" else check_output)(path, *inputs)
    for one, other in itertools.combinations(outputs, 2):
        if os.path.realpath(outputs[one]) == os.path.realpath(outputs[other]):
            raise InputError(f"--{one} and --{other} name the same file. Give each its own.")


def number_or_path(text: str, option: str) -> float | str:
    if is_number(text) or text.lower().lstrip("+-") in ("nan", "inf"):
        return number(text if "," in text else plain_number(text), option, exact=False)
    return text.removeprefix("@")


def model_of(options: Namespace) -> Model | Chain:
    """The model, once the paths of the outputs are known to be safe."""
    check_outputs(options)
    model = ms.load_model(options.model)
    if not getattr(options, "small", None):
        return model
    if not isinstance(model, Model):
        raise InputError(
            "--small needs a Model declared by rules. Name a Chain's small parameter in its file."
        )
    return model.variant(small=options.small)
