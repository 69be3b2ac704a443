"""Where notices come from. A feed forgets a notice only once it is asked for the next, when the first is stored."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from grbcoh.reading import limits
from grbcoh_jobs.errors import BadInput

CREDENTIALS = ("GCN_CLIENT_ID", "GCN_CLIENT_SECRET")
UNFINISHED_ENDINGS = (".tmp", ".part", ".partial")
KAFKA_WAIT_S = 1.0
log = logging.getLogger(__name__)


def take_credentials() -> list[str | None]:
    """Remove them from the environment, which jobs inherit and DAGMan writes into the run folder."""
    return [os.environ.pop(name, None) for name in CREDENTIALS]


class FolderFeed:
    """Files stay where they are. One that is read half-written is read again when it has grown."""

    def __init__(self, folder: Path) -> None:
        if not folder.is_dir():
            raise BadInput(f"the folder {folder} does not exist; make it, or check --folder")
        self._folder, self._seen = folder, set[tuple[int, str, int]]()
        self._unreadable = set[tuple[int, str, int]]()

    def new_notices(self) -> Iterator[tuple[str, bytes]]:
        """Each with a word on where it came from."""
        found = []
        for path in self._folder.glob("[!.]*"):
            with suppress(OSError):
                if path.is_file() and path.suffix not in UNFINISHED_ENDINGS and (stat := path.stat()).st_size:
                    found.append((stat.st_mtime_ns, path.name, stat.st_size))
        for version in sorted(set(found) - self._seen):
            try:
                with (self._folder / version[1]).open("rb") as file:
                    content = file.read(limits.TEXT_FILE_MB * 10**6 + 1)
            except OSError as error:  # tried again at each look, since a mended permission changes no time
                if version not in self._unreadable:
                    log.warning("cannot read the notice %r (%s)", version[1], error.strerror)
                self._unreadable.add(version)
                continue
            yield version[1], content
            self._seen.add(version)

    def close(self) -> None:
        self._seen.clear()


class KafkaFeed:
    """Offsets are committed by hand, so that a restart goes on after the last notice that was stored."""

    def __init__(
        self, topics: Sequence[str], options: Mapping[str, str], credentials: Sequence[str | None], group: str
    ) -> None:
        try:
            from confluent_kafka import KafkaException
            from gcn_kafka import Consumer
        except ModuleNotFoundError:
            raise BadInput("--topics needs GCN's client; install it with `pip install 'grbcoh[kafka]'`") from None
        if not all(credentials) and "bootstrap.servers" not in options:
            raise BadInput(f"GCN needs credentials; set ${CREDENTIALS[0]} and ${CREDENTIALS[1]}")
        if secret := [key for key in options if "secret" in key or "password" in key]:
            raise BadInput(f"--kafka {secret[0]} would be recorded with the command; set ${CREDENTIALS[1]} instead")
        settings = {"group.id": group, "auto.offset.reset": "latest", **options, "enable.auto.commit": False}
        try:
            self._consumer = Consumer(settings, client_id=credentials[0], client_secret=credentials[1])
            self._consumer.subscribe(list(topics), on_assign=self._remember_start)
        except KafkaException as error:
            raise BadInput(f"Kafka refuses these options ({error.args[0].str()}); check --kafka") from None
        self._from_start = settings["auto.offset.reset"] != "latest"

    def _remember_start(self, consumer: Any, partitions: list[Any]) -> None:
        """Without a committed offset, a restart would skip to the newest notice and lose those before it."""
        fresh = [each for each in consumer.committed(partitions, timeout=30) if each.offset < 0]
        for partition in fresh:
            partition.offset = consumer.get_watermark_offsets(partition, timeout=30)[0 if self._from_start else 1]
        if fresh:
            consumer.commit(offsets=fresh, asynchronous=False)

    def new_notices(self) -> Iterator[tuple[str, bytes]]:
        from confluent_kafka import KafkaException

        try:
            while (message := self._consumer.poll(KAFKA_WAIT_S)) is not None:
                if message.error():
                    raise KafkaException(message.error())
                yield f"{message.topic()} at {message.offset()}", message.value() or b""
                self._consumer.commit(message=message, asynchronous=False)
        except KafkaException as error:  # the client reconnects by itself
            log.warning("Kafka: %s", error.args[0].str())

    def close(self) -> None:
        self._consumer.close()
