"""DAGMan's scripts: ``held FOLDER NODE`` before a retry, and ``usage FOLDER NODE`` before a report.

Stored DAGs name this module and those words, so they must stay.
"""

from __future__ import annotations

import sys
from pathlib import Path

from grbcoh.backends.engines import keep_raised_memory


def main(action: str, folder: Path, node: str) -> None:
    if action == "usage":
        from grbcoh.backends.usage import record_usage

        record_usage(folder)
    keep_raised_memory(folder, [node])


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), sys.argv[3])
