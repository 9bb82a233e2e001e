"""A model's parts to a dataset and back. Nothing is pickled, and a file names no code to import.

A part is a dataclass whose fields are numbers, text, arrays, tuples and other parts. The names of
the package's own classes and fields are thus part of the file format.
"""

import json
from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from gpufusion._errors import InputError

_ATTRIBUTE = "equation"


def _kind(cls: type) -> str:
    in_package = cls.__module__.startswith("gpufusion.")
    return cls.__name__ if in_package else f"{cls.__module__}.{cls.__qualname__}"


_CLASSES: dict[str, type] = {}


class Stored:
    """Defining a dataclass that derives from this is all it takes to save and load it."""

    def __init_subclass__(cls) -> None:
        _CLASSES[_kind(cls)] = cls


def to_dataset(root: Stored) -> xr.Dataset:
    """A part that several others share is stored once."""
    parts: list[dict[str, Any]] = []
    arrays: dict[str, tuple[list[str], np.ndarray]] = {}
    index: dict[int, int] = {}

    def encode(value: Any, name: str) -> Any:
        if isinstance(value, np.ndarray):
            name = f"{name}_{len(arrays)}"
            arrays[name] = ([f"{name}_axis_{k}" for k in range(value.ndim)], value)
            return {"array": name}
        if isinstance(value, tuple | list):
            return [encode(item, name) for item in value]
        if _kind(type(value)) not in _CLASSES:
            return value.item() if isinstance(value, np.generic) else value
        if id(value) not in index:
            encoded = {f.name: encode(getattr(value, f.name), f.name) for f in fields(value)}
            index[id(value)] = len(parts)
            parts.append({"kind": _kind(type(value)), "fields": encoded})
        return {"part": index[id(value)]}

    encode(root, "")
    return xr.Dataset(arrays, attrs={_ATTRIBUTE: json.dumps(parts)})


def from_dataset(dataset: xr.Dataset) -> Any:
    built: list[Any] = []

    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(decode, value))
        if isinstance(value, dict):
            return built[value["part"]] if "part" in value else dataset[value["array"]].values
        return value

    for part in json.loads(dataset.attrs[_ATTRIBUTE]):
        if part["kind"] not in _CLASSES:
            raise InputError(
                f"This fit has a term made of {part['kind']}, which is not defined here. Import "
                "the code that defines it before predicting."
            )
        built.append(_CLASSES[part["kind"]](**{k: decode(v) for k, v in part["fields"].items()}))
    return built[-1]
