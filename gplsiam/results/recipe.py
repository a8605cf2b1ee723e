"""The one way to fit a model again: on some of its rows, or with other weights or terms."""

import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from gplsiam._typing import Array
from gplsiam.data.subset import Conditions
from gplsiam.errors import GPLSIAMError

T = TypeVar("T")


@dataclass(frozen=True)
class Recipe:
    """The `arguments` with which `gam` fitted the `data`."""

    gam: Callable[..., Any]
    data: Any
    arguments: Mapping[str, Any]

    def fit(self, rows: Array | None = None, **changes: Any) -> Any:
        """Return the results on the marked `rows`, with some arguments changed."""
        arguments = {**self.arguments, "progress": False, **changes}
        if rows is not None:
            earlier = arguments.get("subset")
            arguments["subset"] = (
                *(earlier if isinstance(earlier, Conditions) else [earlier]),
                rows,
            )
            arguments["subset"] = Conditions(
                each for each in arguments["subset"] if each is not None
            )
        return self.gam(data=self.data, **arguments)


def in_parallel(task: Callable[[Any], T], jobs: Iterable[Any], n_jobs: int | None) -> list[T]:
    """Run a task for each job, in `n_jobs` processes as scikit-learn counts them."""
    from joblib import Parallel, delayed

    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or not n_jobs):
        raise GPLSIAMError(f"n_jobs must be a whole number other than 0, not {n_jobs!r}.")
    return list(Parallel(n_jobs)(delayed(task)(job) for job in jobs))
