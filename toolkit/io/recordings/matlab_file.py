"""Load a MATLAB file with mat-io, after checking that it is safe to."""

import math
import struct
import warnings
import zlib
from contextlib import suppress
from typing import Any

import h5py
import numpy as np

from toolkit.errors import ErrorCode
from toolkit.io.recordings.table import SourceFile
from toolkit.io.text import MAX_FILE_BYTES, read_bytes

# On import, mat-io sets the deprecated pandas option `future.infer_string` to its default.
with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
    import matio
    from matio.utils.matconvert import MAT_TO_PY, convert_mat_to_py

# Element types and array classes of a Level 5 MAT-file
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_SCALAR_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHAR_CLASS, _SPARSE_CLASS, _DOUBLE_CLASS, _UINT8_CLASS, _UINT64_CLASS = 4, 5, 6, 9, 15

_UTC_DTYPE = np.dtype("datetime64[ns]", metadata={"zone": "UTC"})

type _Element = tuple[int, memoryview]  # its type and its body


def load_variables(source: SourceFile) -> dict[str, Any]:
    """Return the file's variables as mat-io gives them, but with their time zones and units.

    Dates that have a zone are in UTC, which `is_utc` reports. A table's ``attrs["units"]`` has a
    unit for each of its columns.
    """
    with source.path.open("rb") as stream:
        header = stream.read(_HEADER_BYTES)
    byte_order = {b"IM": "<", b"MI": ">"}.get(header[-2:])
    if h5py.is_hdf5(source.path):
        with h5py.File(source.path, "r") as file:
            datasets = _list_datasets(file)
            source.check_size(sum(dataset.size or 0 for dataset in datasets.values()))
            if not byte_order:  # plain HDF5 under MATLAB's suffix
                return {k.replace("/", "."): v[()] for k, v in datasets.items() if k[0] != "#"}
    elif byte_order and 0 not in header[:4]:  # version 4 has no header, and no tags
        _check_variables(source, memoryview(read_bytes(source.path))[_HEADER_BYTES:], byte_order)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        converted: dict[int, tuple[Any, Any]] = {}
        variables = {
            name: _convert_objects(value, byte_order or "<", converted)
            for name, value in matio.load_from_mat(source.path, raw_data=True).items()
            if not name.startswith("__")
        }
    for warning in caught:
        if warning.category.__name__ != "MatConvertWarning":  # those are about display formats
            message = f"part of the file may be lost: {str(warning.message)[:200]}"
            source.warn(message, ErrorCode.DATA_IGNORED)
    return variables


def is_utc(values: Any) -> bool:
    """Return whether `values` are dates that had a time zone in MATLAB."""
    return isinstance(values, np.ndarray) and values.dtype.metadata == _UTC_DTYPE.metadata


def _convert_objects(value: Any, byte_order: str, converted: dict[int, tuple[Any, Any]]) -> Any:
    """Return `value` with the objects of MATLAB's built-in classes converted, innermost first.

    Objects may refer to each other, so `converted` has each visited one and its result, by id.
    """
    if isinstance(value, np.ndarray):
        for field in [value[name] for name in value.dtype.names] if value.dtype.names else [value]:
            if field.dtype.kind == "O":
                for index in np.ndindex(field.shape):
                    field[index] = _convert_objects(field[index], byte_order, converted)
        return value
    if not isinstance(getattr(value, "properties", None), dict):
        return value
    if id(value) not in converted:
        converted[id(value)] = value, value
        for key, item in value.properties.items():
            value.properties[key] = _convert_objects(item, byte_order, converted)
        if value.classname in MAT_TO_PY:
            with suppress(Exception):  # it stays an object, which the reader reports as ignored
                result = _convert_object(value.classname, value.properties, byte_order)
                converted[id(value)] = value, result
    return converted[id(value)][1]


def _convert_object(class_name: str, properties: dict[str, Any], byte_order: str) -> Any:
    result = convert_mat_to_py(properties, class_name, byte_order=byte_order, add_table_attrs=True)
    if class_name == "datetime" and np.size(properties.get("tz", ())):
        return result.view(_UTC_DTYPE)
    if class_name not in ("table", "timetable"):
        return result
    fields = properties["any"][0, 0] if class_name == "timetable" else properties
    # A variable with several columns has become several variables. Each gets its unit and zone.
    variables = fields["data"].ravel()
    widths = [data.shape[1] if getattr(data, "ndim", 0) > 1 else 1 for data in variables]
    units = result.attrs.get("VariableUnits") or result.attrs.get("varUnits") or [""] * len(widths)
    result.attrs = {"units": np.repeat(units, widths).tolist()}
    for name, has_zone in zip(result, np.repeat([*map(is_utc, variables)], widths), strict=True):
        if has_zone:
            result[name] = result[name].dt.tz_localize("UTC")
    if class_name == "timetable":
        times = fields["rowTimes"]
        if is_utc(times[0, 0]["origin"] if times.dtype.names else times):
            result.index = result.index.tz_localize("UTC")
    return result


def _list_datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    """Return the file's arrays by name. Raise `ValueError` if it refers to another file."""
    datasets = {}

    def visit_link(name: str, link: object) -> None:
        if isinstance(link, h5py.HardLink) and isinstance(node := file[name], h5py.Dataset):
            datasets[name] = node

    file.visititems_links(visit_link)
    is_linked = file.visititems_links(lambda _, link: isinstance(link, h5py.ExternalLink) or None)
    if is_linked or any(node.external or node.is_virtual for node in datasets.values()):
        raise ValueError("it has external links")
    return datasets


def _split_elements(content: memoryview, byte_order: str) -> list[_Element]:
    elements = []
    while len(content):
        element_type, size = struct.unpack_from(f"{byte_order}II", content)
        if element_type >> 16:  # a small element has its size and its data in the tag
            element_type, size = element_type & 0xFFFF, 0
        body = content[8 : 8 + size]
        if len(body) < size:
            raise ValueError("an element is truncated")
        elements.append((element_type, body))
        padding = 0 if element_type == _COMPRESSED else -size % 8
        content = content[8 + size + padding :]
    return elements


def _check_variables(source: SourceFile, content: memoryview, byte_order: str) -> None:
    """Check the limits from the variables' headers alone, and then the tags of each variable."""
    variables, sizes, value_count = _split_elements(content, byte_order), [], 0
    for element_type, body in variables:
        header = bytes(8) + body[:120]
        if element_type == _COMPRESSED:
            header = zlib.decompressobj().decompress(body[:4096], 128)
        sizes.append(struct.unpack_from(f"{byte_order}I", header, 4)[0])
        words = struct.unpack_from(f"{byte_order}16I", header.ljust(128, b"\0"), 16)
        array_class, shape = words[0] & 0xFF, words[4 : 4 + words[3] // 4]
        # Objects are stored as arrays of uint8, which are not values.
        if _DOUBLE_CLASS <= array_class <= _UINT64_CLASS and array_class != _UINT8_CLASS:
            value_count += math.prod(shape)
    source.check_size(value_count)
    if sum(sizes) > MAX_FILE_BYTES:
        raise source.build_error(
            f"it unpacks to over {MAX_FILE_BYTES // 10**6:,} MB. Save only a part.",
            ErrorCode.LIMIT_EXCEEDED,
        )
    for (element_type, body), size in zip(variables, sizes, strict=True):
        elements = [(element_type, body)]
        if element_type == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(body, size + 8)
            elements = _split_elements(memoryview(unpacked), byte_order)
        _check_elements(elements, byte_order)


def _check_elements(elements: list[_Element], byte_order: str) -> None:
    """Raise `ValueError` for an invalid tag, on which the library would crash the process."""
    for element_type, body in elements:
        if element_type != _MATRIX:
            if element_type not in _SCALAR_TYPES:
                raise ValueError(f"an element has the unknown type {element_type}")
            continue
        if not len(body):
            continue
        children = _split_elements(body, byte_order)
        _check_elements(children, byte_order)
        (flags,) = struct.unpack_from(f"{byte_order}I", body, 8)
        array_class, is_complex = flags & 0xFF, flags >> 11 & 1
        # The children are the flags, the shape, the name and the data, and two sparse indices.
        expected_count = 4 + 2 * (array_class == _SPARSE_CLASS) + is_complex
        is_valid = len(children) == expected_count and all(t in _SCALAR_TYPES for t, _ in children)
        if _CHAR_CLASS <= array_class <= _UINT64_CLASS and not is_valid:
            raise ValueError("an array has the wrong elements")
        # An unnamed array of bytes with a header of its own contains the file's objects.
        data = children[-1][1]
        if array_class == _UINT8_CLASS and data[2:4] in (b"IM", b"MI") and not len(children[2][1]):
            _check_elements(_split_elements(data[8:], byte_order), byte_order)
