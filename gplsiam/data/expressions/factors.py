"""What `C()` and `factor()` give."""

from collections.abc import Sequence
from typing import Any

from gplsiam._frozen import frozen


@frozen
class AsFactor:
    """The value of `C(x)`: values to be read as levels. `relevel` names the `reference`."""

    values: Any
    contrasts: Any = None
    levels: Sequence[Any] | None = None
    reference: Any = None
