"""The kinds of number, array, formula and state that flow between modules.

Importing this loads nothing heavy, so the types of other libraries are named in quotes.
"""

from collections.abc import Hashable, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from os import PathLike
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

if TYPE_CHECKING:
    import sympy
    from scipy import sparse

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Indices: TypeAlias = NDArray[np.int32]  # where there is one for each state or edge
Unsigned: TypeAlias = NDArray[np.uint64]
Mask: TypeAlias = NDArray[np.bool_]


class Scalar(Protocol):
    """A float, a rational or a ratio of polynomials. The graph engine runs on any of them."""

    def __add__(self, other: Any, /) -> Any: ...
    def __mul__(self, other: Any, /) -> Any: ...
    def __float__(self) -> float: ...
    def __truediv__(self, other: Any, /) -> Any: ...


Scalars: TypeAlias = NDArray[Any]  # of floats, or of other Scalars as objects

Expression: TypeAlias = "sympy.Expr"
Condition: TypeAlias = "sympy.logic.boolalg.Boolean"

# What users give.
Number: TypeAlias = "float | Fraction | Decimal | str | np.number[Any] | sympy.Expr"
Formula: TypeAlias = "float | Fraction | sympy.Expr"
Span: TypeAlias = "tuple[sympy.Symbol, Formula, Formula]"  # an index, and its first and last value
Rate: TypeAlias = "Number | Sequence[Number]"  # of a Chain; a sequence has the coefficients by power
Matrix: TypeAlias = "ArrayLike | Sequence[Sequence[Number]] | sparse.sparray"
Parameter: TypeAlias = "str | sympy.Symbol | sympy.IndexedBase"
ParameterValue: TypeAlias = "Number | Sequence[ParameterValue] | Scalars"
Values: TypeAlias = Mapping[Any, ParameterValue]  # by Parameter; a Mapping's keys cannot be a union
FilePath: TypeAlias = str | PathLike[str]

Configuration: TypeAlias = tuple[tuple[int, ...], tuple[int, ...]]  # occupied cells, then counter values
State: TypeAlias = Hashable  # a Configuration, or whatever a Chain uses

ROUNDING = float(np.finfo(float).eps)
