import sys

from grbcoh_jobs.cli import main

sys.exit(main())
