"""Frozen dataclasses that share their methods.

`dataclass(frozen=True)` compiles six methods for each class, which for the package's 240 classes
would be over half of its import. Here `dataclass` only collects the fields, so `fields` and
`replace` work as ever. Classes that users construct are ordinary dataclasses, with a signature.
"""

from collections.abc import Callable
from dataclasses import MISSING, FrozenInstanceError, dataclass, field, fields
from functools import partial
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
    declared = fields(cls)
    names = {each.name for each in declared}
    in_order = [each.name for each in declared if not each.kw_only]
    defaults = {each.name: each.default for each in declared if each.default is not MISSING}
    makers = [(f.name, f.default_factory) for f in declared if f.default_factory is not MISSING]
    check = getattr(cls, "__post_init__", None)

    def __init__(self: Any, /, *values: Any, **by_name: Any) -> None:
        state = self.__dict__
        state.update(defaults)
        state.update(zip(in_order, values), **by_name)
        for name, make in makers:
            if name not in state:
                state[name] = make()
        if state.keys() != names or len(values) > len(in_order):
            raise TypeError(f"{cls.__name__} takes the fields {sorted(names)}.")
        if check:
            check(self)

    return __init__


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
