import tempfile

import pytest

from support.pools import Pool


@pytest.fixture(scope="session")
def pool():
    with tempfile.TemporaryDirectory(prefix="pool") as state:
        try:
            (started := Pool(state)).start()
            yield started
        finally:
            started.tool("stop")
