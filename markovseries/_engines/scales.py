"""How large each observable could be, which the errors of rare ones rest on."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from .._compilation.layout import Output, places_of
from .._results.gauge import Scale


def scales_of(
    outputs: Mapping[str, Output], measure: Callable[[list[slice]], list[tuple[float, float]]]
) -> dict[str, Scale]:
    """`measure` is the engine's part: for each observable's entries, the first two fields of a `Scale`."""
    sizes = measure(list(places_of(outputs).values()))
    return {
        name: Scale(
            float(per_particle), float(in_all), any(placed.term.is_rule for placed, _ in output.terms)
        )
        for (name, output), (per_particle, in_all) in zip(outputs.items(), sizes, strict=True)
    }
