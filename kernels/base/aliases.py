"""Names for what kernels, and the code that generates them, pass around."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import base, typing

Builder: TypeAlias = ir.IRBuilder
Context: TypeAlias = base.BaseContext
Kind: TypeAlias = types.Type  # Numba's type of a value
Operand: TypeAlias = ir.Value  # a value in the code that is being written
Signature: TypeAlias = typing.Signature
Intrinsic: TypeAlias = tuple[Signature, Callable[..., Operand]]

Flag: TypeAlias = np.ndarray  # one word, which is set to halt a kernel
Kernel: TypeAlias = Any  # a function under `@jit`
Rule: TypeAlias = Any  # a function under `@algebra`, which a kernel can take as an argument
Table: TypeAlias = Any  # an array of matrices by trajectory and step, or ZERO, or IDENTITY; see `table`

Record = TypeVar("Record")


class Tables(Protocol[Record]):
    """A record of tables, as a kernel sees it: `tables[g, k]` is the record of one group's matrices at one step."""

    def __getitem__(self, at: tuple[int, int]) -> Record: ...
    def __setitem__(self, at: tuple[int, int], matrices: Record) -> None: ...
    def __getattr__(self, name: str) -> Table: ...
    def __iter__(self) -> Iterator[Table]: ...
