"""Keeps released names working at the places that they were moved from."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from typing import Any


def moved_to(module: str) -> Callable[[str], Any]:
    """A module's ``__getattr__``, which imports the new home only when an old program asks for a name."""

    def look_up(name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(import_module(module), name)

    return look_up
