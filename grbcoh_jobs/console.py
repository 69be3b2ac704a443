"""Standard output and error that outlast their reader, as in ``grbcoh-plan | head``."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO


class _Outlasting:
    def __init__(self, stream: TextIO, ends_with_reader: bool = False) -> None:
        self._stream, self._ends_with_reader = stream, ends_with_reader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # What is still in the buffer would fail once more as Python exits.
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
            if not isinstance(error, BrokenPipeError):
                raise
            if self._ends_with_reader:
                raise SystemExit(0) from None

    def write(self, text: str) -> int:
        with self._writing():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._writing():
            self._stream.flush()


@contextmanager
def outlasting_readers(ends_with_reader: bool) -> Iterator[None]:
    """What nobody reads any more is dropped, and the work goes on; unless printing is all the work that there is."""
    with open(os.devnull, "w") as nowhere:  # for a stream that was closed from the start
        output: Any = _Outlasting(sys.stdout or nowhere, ends_with_reader)
        errors: Any = _Outlasting(sys.stderr or nowhere)
        with redirect_stdout(output), redirect_stderr(errors):
            yield
