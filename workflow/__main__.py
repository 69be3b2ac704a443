import sys

from grbcoh.cli import main

sys.exit(main())
