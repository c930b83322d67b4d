"""The `planeslam` command, which then notes its cost: `python -m benchmarks.own_process COST.json ARGUMENTS...`."""

import json
import sys
import time
from pathlib import Path

from planeslam_ros.cli.main import main

if __name__ == "__main__":
    code = main(sys.argv[2:])
    from benchmarks.peer_process import peak_memory_mb  # late, since the command must be the first to load NumPy

    Path(sys.argv[1]).write_text(json.dumps({"whole_cpu_s": time.process_time(), "memory_mb": peak_memory_mb()}))
    sys.exit(code)
