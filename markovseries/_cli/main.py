"""The command line's options and exit statuses. It imports little, so that --help is quick."""

import argparse
import atexit
import gc
import importlib
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from markovseries._base.errors import AccuracyWarning, Error


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


class _Version(argparse.Action):
    """--version, which is looked up only when asked for, to keep --help quick."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from markovseries import __version__

        print(f"{parser.prog} {__version__}")
        parser.exit()


_OPTIONS: dict[str, dict[str, Any]] = {
    "model": {"metavar": "MODEL", "help": "a name from `markovseries models`, or the path of a .py file"},
    "fasta": {"metavar": "FASTA", "help": "coding sequences, or `examples` for four yeast genes"},
    "--alpha": {"metavar": "NUMBER|TABLE", "help": "the initiation rate of all genes, or a table by gene"},
    "counts": {"metavar": "COUNTS", "help": "A-site counts from codon 2 to the stop, of one gene or many"},
    "--density": {"metavar": "NUMBER|TABLE", "help": "ribosomes a codon, of all genes or in a table by gene"},
    "--by-codon": {"action": "store_true", "help": "fit one rate for each of the 61 codons to all genes"},
    "--order": {"type": int, "metavar": "K", "help": "the highest power of the small parameter"},
    "--tol": {"type": float, "metavar": "T", "help": "the relative error to reach, such as 0.01"},
    "--set": {
        "action": "append",
        "default": [],
        "metavar": "NAME=VALUE",
        "help": "a number, a fraction such as 3/4, a comma-separated list, or @FILE",
    },
    "--small": {"metavar": "NAME", "help": "expand in this parameter instead of the model's own"},
    "--observable": {"action": "append", "metavar": "NAME", "help": "compute only this; may be repeated"},
    "--engine": {
        "choices": ["graph", "sweep", "reference"],
        "help": "by default the sweep runs whatever it covers; "
        "reference is the plain method on networkx and SciPy",
    },
    "--exact": {"action": "store_true", "help": "work in rationals"},
    "--match": {"metavar": "OBSERVABLE=VALUE", "help": "find the small parameter that gives this value"},
    "--gene": {"action": "append", "metavar": "NAME", "help": "solve only this gene; may be repeated"},
    "--codon-rates": {"metavar": "TABLE", "help": "codons with their k, omega or time (default: yeast)"},
    "--genetic-code": {"metavar": "NUMBER|NAME", "help": "one of NCBI's (default: the header's, or 1)"},
    "--model": {
        "default": "translation",
        "help": "a model with per-site rates omega or k (default: %(default)s)",
    },
    "--window": {
        "type": int,
        "metavar": "W",
        "help": "the sites in a window (default: the widest that is quick)",
    },
    "--profiles": {"metavar": "FILE", "help": "write the profiles as CSV, with a row for each codon"},
    "--events": {"type": float, "metavar": "N", "help": "the events to run, or with --tol the most allowed"},
    "--burn-in": {"type": float, "metavar": "N", "help": "the events to leave out at the start"},
    "--seed": {"type": int, "default": 0, "help": "of the random numbers (default: 0)"},
    "--states": {"action": "store_true", "help": "also give the coefficients of every state"},
    "--latex": {"action": "store_true", "help": "print LaTeX"},
    "--out": {"metavar": "FILE", "help": "write the table as CSV, or for `export` the program"},
    "--plot": {"metavar": "FILE", "help": "write a figure: .png, .pdf or .svg"},
    "--json": {"action": "store_true", "help": "print JSON instead of a table"},
    "--memory": {"type": float, "metavar": "GB", "help": "the memory limit (default: 4)"},
    "--cores": {"type": int, "metavar": "N", "help": "the most cores to use (default: all)"},
    "--scheduler": {"metavar": "ADDRESS", "help": "run on this Dask cluster"},
}
_MARKS: dict[str, dict[str, Any]] = {"!": {"required": True}, "?": {"nargs": "?"}}
# Each command's summary and options. A ! marks a required one, a ? an optional one, and a | a choice of one.
_COMMANDS = {
    "models": ("list the models, or print one", "model?"),
    "solve": (
        "the steady state as a power series",
        "model --order|--tol --set --small --observable --engine --exact --match "
        "--out --plot --json --memory --cores",
    ),
    "genes": (
        "ribosome density and current for coding sequences",
        "fasta --alpha --order|--tol --gene --set --codon-rates --genetic-code --model --observable "
        "--out --profiles --plot --json --memory --cores --scheduler",
    ),
    "infer": (
        "elongation rates from Ribo-seq counts",
        "counts --density! --gene --set --by-codon --out --plot --json --memory --cores --scheduler",
    ),
    "steady-state": (
        "the exact steady state of a finite model",
        "model --set --observable --out --plot --json --memory",
    ),
    "closure": (
        "the steady state of local rules, at any length and any rates",
        "model --window --set --observable --out --plot --json --memory",
    ),
    "simulate": (
        "a Gillespie simulation, with standard errors",
        "model --set --observable --events --tol --burn-in --seed --out --plot --json",
    ),
    "formulas": (
        "the coefficients as formulas, for one size",
        "model --order! --set --small --observable --states --latex --memory",
    ),
    "equations": (
        "the balance equations of one order, for every size",
        "model --order! --set --small --latex",
    ),
    "export": ("a finite model in the PRISM language", "model --set --out --memory"),
}


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="markovseries", description="Steady states of Markov models as power series in a small rate."
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (summary, options) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        for option in options.split():
            group = command.add_mutually_exclusive_group(required=True) if "|" in option else command
            for flag in option.rstrip("!?").split("|"):
                group.add_argument(flag, **_OPTIONS[flag], **_MARKS.get(option[-1], {}))
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if arguments is None:
        # Collecting among the objects of SymPy and Numba would take a quarter of a short run.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings(action="always", category=AccuracyWarning):
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            home = ".batch_commands" if options.command in ("genes", "infer") else ".commands"
            command = getattr(importlib.import_module(home, __package__), options.command.replace("-", "_"))
            command(options)
            sys.stdout.flush()
        return 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    except MemoryError:
        message = "The machine ran out of memory. Lower the order, or set a lower limit with --memory GB."
    except (Error, OSError) as error:
        message = str(error)
    except Exception as error:
        model_file = str(getattr(options, "model", None))
        own = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == model_file]
        if not own:  # Then the fault is not the user's.
            raise
        message = f"{own[-1].filename}, line {own[-1].lineno}: {type(error).__name__}: {error}"
    print(f"error: {''.join(c if c.isprintable() else ' ' for c in message)}", file=sys.stderr)
    return 2
