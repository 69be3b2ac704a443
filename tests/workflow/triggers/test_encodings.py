"""Short files, whose encoding a detector of languages could get wrong."""

import pytest

from grbcoh.reading.text import read_text
from grbcoh_jobs.errors import BadInput


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_text_is_read_as_it_was_written(tmp_path, encoding):
    for text in "10° 20°\n", "a,b\n1,\N{EN DASH}2.5", "1 2", "969675607\t969675616\tcafé outside":
        for padding in "", "\n", "\n\n":
            (tmp_path / "file").write_text(text + padding, encoding=encoding)
            assert read_text(tmp_path / "file") == text + padding


@pytest.mark.parametrize("raw", [b"969675607 969675616\0", b"9696\x0075607 969675616\n\n", "1 2".encode("utf-16")[:-1]])
def test_damaged_text_is_not_taken_for_another_script(tmp_path, raw):
    (tmp_path / "file").write_bytes(raw)
    with pytest.raises(BadInput, match="is not text"):
        read_text(tmp_path / "file")
