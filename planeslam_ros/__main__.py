"""`python -m planeslam_ros` is the `planeslam` command."""

import sys

from planeslam_ros.cli.main import main

sys.exit(main())
