"""One module for each command, with `parser()` and `main(args)`. Heavy imports wait until `main`."""

from __future__ import annotations

import argparse
import re
from typing import Any, NoReturn

from grbcoh_jobs.errors import BadInput


class CommandParser(argparse.ArgumentParser):
    """Reports a mistake in one line, and takes ``-28:32:31`` for a value, not a flag."""

    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise BadInput(f"{message}; see `{self.prog} --help`")
