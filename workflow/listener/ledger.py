"""The listener's memory on disk: every notice as it came, and what became of it."""

from __future__ import annotations

import hashlib
import time
import uuid
from dataclasses import asdict, dataclass, field
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from grbcoh_jobs.errors import cannot_read, refusal_means
from grbcoh_jobs.store.storage import FORMAT_VERSION, read_stored_json, write_bytes, write_json

LEDGER = "listener.json"


@dataclass
class Entry:
    """``state`` is new, ignored, held, waiting, started, finished, failed, not analysed, superseded or retracted.

    ``former_folders`` are its runs at times that a later notice corrected.
    """

    file: str
    origin: str
    received_unix_s: float
    state: str = "new"
    reason: str = ""
    folder: str | None = None
    former_folders: list[str] = field(default_factory=list)

    @property
    def folders(self) -> list[str]:
        return [*self.former_folders, self.folder] if self.folder else self.former_folders


class Ledger:
    def __init__(self, folder: Path) -> None:
        self.folder, path = folder, folder / LEDGER
        self.kafka_group, self.entries = f"grbcoh-{uuid.uuid4()}", list[Entry]()
        if path.exists():
            with cannot_read(path, "restore it, or choose a new folder with --out"):
                content, form = read_stored_json(path), TypeAdapter(tuple[str, list[Entry]])
                stored = content.get("kafka_group"), content.get("notices")
                with refusal_means("its list of notices is damaged", ValidationError):
                    self.kafka_group, self.entries = form.validate_python(stored)
        self.save()

    def save(self) -> None:
        content = {
            "format_version": FORMAT_VERSION,
            "kafka_group": self.kafka_group,
            "notices": [*map(asdict, self.entries)],
        }
        write_json(self.folder / LEDGER, content)

    def receive(self, origin: str, content: bytes) -> None:
        """Store a notice, unless the same bytes came before."""
        name = f"notices/{hashlib.sha256(content).hexdigest()[:20]}"
        if all(entry.file != name for entry in self.entries):
            write_bytes(self.folder / name, content)
            self.entries.append(Entry(name, origin, time.time()))
            self.save()
