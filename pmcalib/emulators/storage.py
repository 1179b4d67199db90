"""Save emulators to netCDF, without pickle.

An emulator's core is a frozen dataclass of arrays, numbers, strings, tuples, dicts and other such
dataclasses. The file holds each array as a variable, and the rest as JSON in the attribute
`contents`, under the keys that `saved_as` gives. Loading follows the classes' annotations, so a
file cannot name code to run. Any change of keys, but for a new optional one, needs a new
`FORMAT_VERSION` and a migration.
"""

import dataclasses
import json
import os
import types
import typing
import uuid
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import pmcalib
from pmcalib.backend.runtime.records import saved_keys
from pmcalib.backend.runtime.types import FilePath
from pmcalib.emulators.source import Surrogate

FORMAT_VERSION = 4
_FORMAT = "pmcalib emulator"


def write_emulator(emulator: Surrogate, path: FilePath) -> None:
    """Write to a temporary file beside `path`, and then move it there."""
    path = Path(path).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"`path` is in {path.parent}, which does not exist. Create it first."
        )
    arrays: dict[str, np.ndarray] = {}
    contents = json.dumps(_encode(emulator, "emulator", arrays))
    attrs = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "pmcalib_version": pmcalib.__version__,
        "kind": emulator.kind,
        "contents": contents,
        "checksum": _checksum(contents, arrays),
    }
    # Writing a variable takes longer for each dimension in the file, so they share those.
    variables = {
        name: ([f"axis{k}_{length}" for k, length in enumerate(array.shape)], array)
        for name, array in arrays.items()
    }
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        xr.Dataset(variables, attrs=attrs).to_netcdf(temporary, engine="h5netcdf")
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def read_emulator(path: FilePath) -> tuple[Any, object]:
    """The public class of the emulator in a file, and its core."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"`path` is {str(path)!r}, and there is no such file.")
    damaged = ValueError(
        f"{path} is truncated or damaged, or is not a pmcalib emulator file. Copy it again, or fit "
        "and save the emulator again."
    )
    try:
        with xr.open_dataset(path, engine="h5netcdf", decode_cf=False, phony_dims="access") as file:
            attrs = dict(file.attrs)
            ours = attrs.get("format") == _FORMAT
            arrays = {str(name): file[name].to_numpy() for name in file.variables if ours}
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise damaged from error
    if not ours:
        raise ValueError(
            f"{path} is a netCDF file, but not a pmcalib emulator. For a saved posterior, use "
            "`arviz.from_netcdf`."
        )
    kind = str(attrs.get("kind"))
    known = kind in dir(pmcalib) and kind.endswith("Emulator")
    if attrs.get("format_version", 0) > FORMAT_VERSION or not known:
        raise ValueError(
            f"{path} holds a {kind} in format version {attrs.get('format_version')}, from a newer "
            f"pmcalib. This one reads up to version {FORMAT_VERSION}: upgrade pmcalib."
        )
    contents = str(attrs.get("contents"))
    if attrs.get("checksum") != _checksum(contents, arrays):
        raise damaged
    public = getattr(pmcalib, kind)
    [core_class] = typing.get_args(types.get_original_bases(public)[0])
    return public, _decode(core_class, json.loads(contents), arrays, attrs["format_version"])


def _checksum(contents: str, arrays: Mapping[str, np.ndarray]) -> int:
    total = zlib.crc32(contents.encode())
    for name in sorted(arrays):
        array = arrays[name]
        total = zlib.crc32(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data, total)
    return total


def _encode(value: object, name: str, arrays: dict[str, np.ndarray]) -> object:
    """What JSON holds of `value`. Large arrays go into `arrays`, under names that extend `name`."""
    if dataclasses.is_dataclass(value):
        fields = {key.name: getattr(value, field) for field, key in saved_keys(type(value)).items()}
        return {key: _encode(item, f"{name}.{key}", arrays) for key, item in fields.items()}
    if isinstance(value, np.ndarray):
        # Each netCDF variable costs milliseconds, and JSON keeps every digit of a float.
        if value.size <= 64 or value.dtype.kind not in "fiu":
            return {"dtype": value.dtype.str, "shape": value.shape, "data": value.ravel().tolist()}
        arrays[name] = value
        return {"variable": name}
    if isinstance(value, Mapping):
        return [
            [key, _encode(item, f"{name}.{i}", arrays)]
            for i, (key, item) in enumerate(value.items())
        ]
    if isinstance(value, tuple):
        return [_encode(item, f"{name}.{i}", arrays) for i, item in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def _decode(kind: Any, stored: Any, arrays: Mapping[str, np.ndarray], version: int) -> object:
    """The inverse of `_encode`, for the annotation `kind` and a file of this format `version`."""
    origin = typing.get_origin(kind)
    inner = typing.get_args(kind)
    if stored is None:
        return None
    if origin in (types.UnionType, typing.Union):
        [only] = (option for option in inner if option is not types.NoneType)
        return _decode(only, stored, arrays, version)
    if kind is np.ndarray:
        if "variable" in stored:
            return arrays[stored["variable"]]
        return np.array(stored["data"], dtype=stored["dtype"]).reshape(stored["shape"])
    if origin is tuple:
        kinds = [inner[0]] * len(stored) if inner[-1] is ... else inner
        return tuple(
            _decode(k, item, arrays, version) for k, item in zip(kinds, stored, strict=True)
        )
    if origin in (Mapping, dict):
        return {key: _decode(inner[1], item, arrays, version) for key, item in stored}
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        keys = {
            name: key.name
            for name, key in saved_keys(kind).items()
            if key.since <= version and (key.name in stored or not key.optional)
        }
        fields = {
            field: _decode(hints[field], stored[key], arrays, version)
            for field, key in keys.items()
        }
        return kind(**fields)
    return stored
