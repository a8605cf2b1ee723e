"""Frozen dataclasses that share their methods.

`dataclass(frozen=True)` compiles six methods for each class, which for the package's 240 classes
would be over half of its import. Here `dataclass` only collects the fields, so `fields` and
`replace` work as ever, and `__init__` is compiled on first use. Classes that users construct are
ordinary dataclasses, with a signature.
"""

from collections.abc import Callable
from dataclasses import MISSING, FrozenInstanceError, dataclass, field, fields
from functools import partial
from operator import attrgetter
from typing import Any, NoReturn, TypeVar, dataclass_transform, overload

T = TypeVar("T")


@overload
def frozen(cls: type[T], /) -> type[T]: ...
@overload
def frozen(*, kw_only: bool) -> Callable[[type[T]], type[T]]: ...
@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def frozen(cls: Any = None, /, *, kw_only: bool = False) -> Any:
    """Decorate a class as `dataclass(frozen=True)` would."""
    if cls is None:
        return partial(frozen, kw_only=kw_only)
    cls = dataclass(cls, init=False, repr=False, eq=False, kw_only=kw_only)
    cls.__init__ = _initialiser(cls)
    cls._compared = tuple(each.name for each in fields(cls) if each.compare)
    cls.__eq__, cls.__hash__, cls.__repr__ = _equals, _hash, _describe
    cls.__setattr__ = cls.__delattr__ = _refuse
    return cls


def _initialiser(cls: Any) -> Callable[..., None]:
    """Return an `__init__` that compiles the real one when the class is first used."""

    def __init__(self: Any, /, *values: Any, **by_name: Any) -> None:
        cls.__init__ = _compiled(cls)
        cls.__init__(self, *values, **by_name)

    return __init__


def _compiled(cls: Any) -> Callable[..., None]:
    declared = sorted(fields(cls), key=attrgetter("kw_only"))
    scope: dict[str, Any] = {"_MISSING": MISSING}
    parameters, lines = ["_self"], ["_state = _self.__dict__"]
    for each in declared:
        name = value = each.name
        scope[f"_default_{name}"], scope[f"_make_{name}"] = each.default, each.default_factory
        if each.default_factory is not MISSING:
            value = f"_make_{name}() if {name} is _MISSING else {name}"
        is_optional = each.default is not MISSING or each.default_factory is not MISSING
        parameters += ["*"] * (each.kw_only and "*" not in parameters)
        parameters.append(f"{name}=_default_{name}" if is_optional else name)
        lines.append(f"_state[{name!r}] = {value}")
    lines += ["_self.__post_init__()"] * hasattr(cls, "__post_init__")
    exec(f"def __init__({', '.join(parameters)}): {'; '.join(lines)}", scope)
    scope["__init__"].__qualname__ = f"{cls.__qualname__}.__init__"
    return scope["__init__"]


def _key(self: Any) -> tuple[Any, ...]:
    return tuple(map(self.__dict__.__getitem__, self._compared))


def _equals(self: Any, other: Any) -> Any:
    return _key(self) == _key(other) if type(self) is type(other) else NotImplemented


def _hash(self: Any) -> int:
    return hash(_key(self))


def _describe(self: Any) -> str:
    shown = (f"{each.name}={getattr(self, each.name)!r}" for each in fields(self) if each.repr)
    return f"{type(self).__qualname__}({', '.join(shown)})"


def _refuse(self: Any, name: str, *_: Any) -> NoReturn:
    raise FrozenInstanceError(f"cannot change the field {name!r}")
