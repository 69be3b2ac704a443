"""What tests share. No test file imports another."""

import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
TEST_DATA = ROOT / "tests" / "data"
PROGRAMS = Path(sys.executable).parent
