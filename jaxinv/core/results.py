"""What results share: a short repr, the warnings of their making, labelled arrays, and a check for NaN."""

import abc
import contextvars
import dataclasses
import functools
import json
import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, ParamSpec, TypeVar

import numpy as np

from jaxinv.core.errors import recording, setting, warn
from jaxinv.core.status import Status, failure
from jaxinv.core.types import PathLike

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

P = ParamSpec("P")
T = TypeVar("T")
_NESTED = contextvars.ContextVar("nested", default=False)


class InversionResult(abc.ABC):
    """The base of every inversion's result. Subclasses are frozen dataclasses with ``repr=False``, or pytrees.

    Attributes:
        warnings: What the call that made it warned of. The report repeats them.
    """

    warnings: tuple[str, ...] = ()
    _shown: ClassVar[tuple[str, ...]] = ()  # the attributes in the repr; by default the public fields

    @abc.abstractmethod
    def to_xarray(self) -> "xr.Dataset":
        """The result as labelled arrays with their units."""

    @abc.abstractmethod
    def plot(self) -> "Figure":
        """The main picture of the result. A notebook shows it; elsewhere, call its ``savefig``."""

    @abc.abstractmethod
    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML page with the result's facts, warnings and pictures to `path`."""

    def __repr__(self) -> str:
        return short_repr(self)


def short_repr(result: Any) -> str:
    """One line for a dataclass: its numbers, the shapes of its arrays, and its status by name."""
    names = getattr(result, "_shown", ()) or [field.name for field in dataclasses.fields(result)]
    shown = ((name, getattr(result, name)) for name in names if not name.startswith("_"))
    parts = [f"{name}={_brief(name, value)}" for name, value in shown if value is not None]
    return f"{type(result).__name__}({', '.join(parts)})"


def _brief(name: str, value: Any) -> str:
    if isinstance(value, str):
        return repr(value[:40])
    if hasattr(value, "shape") and not hasattr(value, "dtype") or hasattr(value, "_trace"):
        return f"<{type(value).__name__}>"  # such as a mesh, or a JAX tracer
    if name == "status" and np.asarray(value).dtype.kind == "i":
        failed = np.count_nonzero(value)
        return (
            f"{np.size(value) - failed} of {np.size(value)} OK" if np.ndim(value) else Status(int(value)).name
        )
    if getattr(value, "shape", ()):
        return f"<{'×'.join(map(str, value.shape))}>"
    value = np.asarray(value).item() if hasattr(value, "dtype") else value
    if isinstance(value, int | float | complex):
        return str(value) if isinstance(value, int) else f"{value:.4g}"
    return f"<{type(value).__name__}>"


def with_warnings(result: T, messages: Iterable[str]) -> T:
    """Add to the warnings that `result` carries, if it is of a kind that does."""
    if isinstance(result, InversionResult):
        object.__setattr__(result, "warnings", tuple(dict.fromkeys((*result.warnings, *messages))))
    return result


def self_checked(function: Callable[P, T]) -> Callable[P, T]:
    """Keep the warnings of a call with its result, and let no failed status or NaN reach the user in silence.

    `function` should itself warn or raise with the cause; this is the net beneath it. Only the outermost call
    is checked, and only its NumPy arrays. A dataclass lists in `_gaps` the fields in which NaN is no failure.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        nested = _NESTED.get()
        with setting(_NESTED, True), recording() as messages:
            result = function(*args, **kwargs)
            if not (nested or messages) and (fault := _fault(result, function.__name__)):
                warn(fault)
        return with_warnings(result, messages)

    return wrapper


def _fault(result: Any, name: str) -> str | None:
    status = getattr(result, "status", None)
    if isinstance(status, np.ndarray | np.integer | int) and (message := failure(status, name)):
        return message
    if _has_nan(result):
        return f"{name} returned NaN. Check its input for missing or impossible values."
    return None


def _has_nan(value: Any) -> bool:
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        names = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
        gaps = getattr(value, "_gaps", ())
        return any(_has_nan(getattr(value, name)) for name in names if name not in gaps and name[0] != "_")
    if isinstance(value, tuple | list | dict):
        return any(map(_has_nan, value.values() if isinstance(value, dict) else value))
    if isinstance(value, np.ndarray | np.inexact | float):
        array = np.asarray(value)
        return array.dtype.kind in "fc" and bool(np.isnan(array.min(initial=0)))  # min makes no copy
    return False


def labelled(
    variables: Mapping[str, tuple[str, Any, str]], coords: Iterable[str] = (), **details: Any
) -> "xr.Dataset":
    """A Dataset that netCDF can hold.

    Args:
        variables: For each name ``(dimensions, values, unit)``, with the dimensions separated by spaces. Further
            leading axes are called batch, batch_1 and so on. Values of None are left out.
        coords: Which of them are coordinates.
        details: Facts of any type that JSON holds. `details_of` gives them back.
    """
    import xarray as xr

    dataset = xr.Dataset(attrs={"details": json.dumps(plain(details), ensure_ascii=False)})
    for name, (dimensions, values, unit) in variables.items():
        if values is not None:
            own, array = dimensions.split(), np.asarray(values)
            batch = [f"batch_{axis}" if axis else "batch" for axis in range(array.ndim - len(own))]
            dataset[name] = [*batch, *own], array, {"units": unit} if unit else {}
    return dataset.set_coords([name for name in coords if name in dataset.variables])


def details_of(dataset: "xr.Dataset") -> dict[str, Any]:
    """The facts that `labelled` was given."""
    return json.loads(dataset.attrs.get("details", "{}"))


def plain(value: Any) -> Any:
    """Convert to what strict JSON holds: arrays become lists, and NaN becomes null."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "__array__"):
        return plain(np.asarray(value).tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
