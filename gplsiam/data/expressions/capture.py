"""Keep the caller's values and functions as they were when the model was made."""

import copy
from collections.abc import Mapping
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

from gplsiam._frozen import frozen
from gplsiam.data.expressions.named import by_name
from gplsiam.data.expressions.transforms import is_transform
from gplsiam.errors import GPLSIAMError
from gplsiam.formula.spelling import display

_MOST_NESTED_FUNCTIONS = 5  # ends the walk through functions that call each other


@frozen
class Snapshot:
    """A notebook's function, with copies of the variables that it reads."""

    original: FunctionType
    frozen: FunctionType

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.frozen(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        # Only the original can be pickled, by its name.
        return snapshot, (self.original,)


@frozen
class _Carried(Snapshot):
    """A snapshot that takes its copies along, which cloudpickle can do."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Carried, (self.original, self.frozen)


def for_workers(scope: Mapping[str, Any]) -> dict[str, Any]:
    """Return a scope whose functions keep their copied variables in another process."""
    return {
        name: _Carried(**vars(each)) if isinstance(each, Snapshot) else each
        for name, each in scope.items()
    }


@frozen
class Absent:
    """Stands in for something that a formula needs and the loader could not find."""

    name: str

    def __call__(self) -> Any:
        raise GPLSIAMError(
            f"The saved model does not hold {display(self.name)!r}. Pass it to load() in "
            "context=. If you trust the file, trusted=True imports it or finds it among your "
            "variables."
        )


def snapshot(value: Any, depth: int = 0) -> Any:
    """Return a copy that later changes in the caller's variables do not reach."""
    if isinstance(value, ModuleType | type | Snapshot) or (callable(value) and by_name(value)):
        return value
    if isinstance(value, FunctionType):
        if depth > _MOST_NESTED_FUNCTIONS or is_transform(value):
            return value
        frozen = _frozen(value, depth)
        return frozen if depth else Snapshot(value, frozen)
    if isinstance(value, type({}.keys()) | type({}.values())):
        return list(value)
    try:
        return copy.deepcopy(value)
    except Exception:
        # An open file or a lock cannot be copied. The reader's check values still guard it.
        return value


def holds_rows(value: Any, n: int, depth: int = 0) -> bool:
    """Tell whether a copied value is, holds or reads something with an entry for `n` rows."""
    if isinstance(value, ModuleType | type | str) or depth > _MOST_NESTED_FUNCTIONS:
        return False
    if isinstance(value, list | tuple) or getattr(value, "shape", None):
        if len(value) >= n:
            return True
        parts = value if isinstance(value, list | tuple) else []
    elif isinstance(value, FunctionType):
        read = _names(value.__code__) & value.__globals__.keys()
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        parts = [*map(value.__globals__.get, read), *cells, *(value.__defaults__ or ())]
    else:
        parts = list(
            (value if isinstance(value, Mapping) else getattr(value, "__dict__", {})).values()
        )
    return any(holds_rows(part, n, depth + 1) for part in parts)


def _frozen(function: FunctionType, depth: int) -> FunctionType:
    variables = function.__globals__
    read = {name for name in _names(function.__code__) if name in variables}
    namespace = {name: value for name, value in variables.items() if name.startswith("__")}
    namespace |= {name: snapshot(variables[name], depth + 1) for name in read}
    cells = tuple(_cell(cell, depth) for cell in function.__closure__ or ())
    defaults = tuple(snapshot(value, depth + 1) for value in function.__defaults__ or ())
    frozen = FunctionType(function.__code__, namespace, function.__name__, defaults, cells)
    frozen.__kwdefaults__ = snapshot(function.__kwdefaults__, depth + 1)
    vars(frozen).update(vars(function))
    return frozen


def _cell(cell: CellType, depth: int) -> CellType:
    try:
        return CellType(snapshot(cell.cell_contents, depth + 1))
    except ValueError:  # not yet assigned
        return cell


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)
