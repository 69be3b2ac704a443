"""Checked calls to C. Types come from cffi, and lengths from the notes in api.h, which says what they mean."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

_INSIDE = r"(?:[^()]|\([^()]*\))*"
_NOTE = re.compile(rf"([A-Z]+)\(({_INSIDE})\)")
_DECLARATION = re.compile(rf"([\w\s*]*?)(\w+)((?:\s+[A-Z]+\({_INSIDE}\))*)\s*(?:[,;]|$)")
_STRUCTURE = re.compile(r"typedef struct (?:\w+ )?\{([^}]*)\} (\w+);")
_FUNCTION = re.compile(r"(?m)^(?:void|int64_t) (\w+)\(([^;]*)\);")
# The last is scratch, of which only C knows the parts.
_DTYPES = {"float": "float32", "cfloat": "complex64", "struct Shape": "uint8"}


def _dtype(ffi: Any, kind: Any) -> np.dtype:
    if kind.kind == "array":
        return np.dtype((_dtype(ffi, kind.item), kind.length))
    if kind.kind == "primitive" or kind.cname in _DTYPES:
        return np.dtype(_DTYPES.get(kind.cname) or kind.cname.removesuffix("_t"))
    formats, offsets = zip(*((_dtype(ffi, field.type), field.offset) for _, field in kind.fields), strict=True)
    return np.dtype(
        {"names": [*dict(kind.fields)], "formats": formats, "offsets": offsets, "itemsize": ffi.sizeof(kind)}
    )


class _Slot:
    """A parameter of a function, or a field of a structure."""

    def __init__(self, ffi: Any, owner: str, kind: Any, declared: re.Match[str]) -> None:
        self.name, self._ffi, self._kind, self._label = declared[2], ffi, kind, f"{owner}: {declared[2]}"
        self._is_written = "const" not in declared[1]
        self._notes = [
            (note, text, compile(self._in_python(note, text), self._label, "eval"))
            for note, text in _NOTE.findall(declared[3])
        ]
        is_array = any(note in ("SHAPE", "ROOM") for note, *_ in self._notes)
        self._dtype = _dtype(ffi, kind.item) if is_array else None

    @staticmethod
    def _in_python(note: str, text: str) -> str:
        expression = text.replace("->", ".").replace("/", "//")
        return "(" + (expression.replace(",", ") * (") if note == "SHAPE" else expression) + ")"

    def checked(self, constants: dict[str, Any], given: Mapping[str, Any]) -> Any:
        value, dtype = given[self.name], self._dtype
        if dtype is not None and (value.dtype != dtype or not value.flags.c_contiguous):
            raise TypeError(f"{self._label} must be a contiguous {dtype} array, not {value.dtype}")
        for note, text, expression in self._notes:
            limit = eval(expression, constants, given)
            if note == "WHERE":
                holds = limit
            elif note in ("SHAPE", "ROOM"):
                holds = value.size == limit or (note == "ROOM" and value.size > limit)
            else:
                holds = _lies_between(value, *(limit if note == "BETWEEN" else (0, limit)))
            if not holds:
                raise ValueError(f"{self._label} fails {note}({text}), which is {limit}")
        if dtype is not None:
            return self._ffi.from_buffer(self._kind, value, self._is_written)
        return self._ffi.NULL if value is None else value[0] if self._kind.kind == "struct" else value


def _lies_between(value: Any, first: int, end: int) -> bool:
    if not isinstance(value, np.ndarray):
        return bool(first <= value < end)
    return not np.count_nonzero((value < first) | (value >= end))


def bind(module: ModuleType) -> SimpleNamespace:
    """All that api.h declares, by its names there.

    A constant is a number, and a record of numbers a NumPy dtype. A structure that points to arrays is made by a call
    with every field as a keyword, and keeps them alive. Functions take NumPy arrays.

    Raises
    ------
    TypeError, ValueError
        From those calls, for an array of the wrong type, or for one that fails its notes.
    """
    ffi, library = module.ffi, module.lib
    header = re.sub(r"(?s)/\*.*?\*/", "", Path(__file__).with_name("api.h").read_text(encoding="utf-8"))
    names = {name: getattr(library, name) for name in dir(library)}

    def function(name: str, parameters: str) -> Callable[..., Any]:
        call = names[name]
        declared = zip(ffi.typeof(call).args, _DECLARATION.finditer(parameters), strict=parameters != "void")
        slots = [_Slot(ffi, name, *each) for each in declared]
        in_order = [slot.name for slot in slots]

        def checked_call(*arguments: Any) -> Any:
            given = dict(zip(in_order, arguments, strict=True))
            return call(*[slot.checked(names, given) for slot in slots])

        return checked_call

    def structure(fields: str, name: str) -> Callable[..., Any] | np.dtype:
        if "*" not in fields:
            return _dtype(ffi, ffi.typeof(name))
        kinds, pointer = dict(ffi.typeof(name).fields), ffi.typeof(f"{name} *")
        slots = [_Slot(ffi, name, kinds[each[2]].type, each) for each in _DECLARATION.finditer(fields)]

        def make(**given: Any) -> Any:
            if given.keys() != kinds.keys():
                raise TypeError(f"{name} has the fields {', '.join(kinds)}")
            # What cffi calls as it frees the structure holds the arrays until then.
            return ffi.gc(ffi.new(pointer, [slot.checked(names, given) for slot in slots]), lambda _: given)

        return make

    functions = {name: function(name, parameters) for name, parameters in _FUNCTION.findall(header)}
    structures = {name: structure(fields, name) for fields, name in _STRUCTURE.findall(header)}
    return SimpleNamespace(**names | functions | structures)
