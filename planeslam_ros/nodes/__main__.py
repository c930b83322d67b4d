"""`python -m planeslam_ros.nodes NAME [--ros-args ...]` is that node's console script."""

import sys

from planeslam_ros.nodes.bringup.description import TOGETHER
from planeslam_ros.nodes.bringup.main import NODES, run

if __name__ == "__main__":
    name = "".join(sys.argv[1:2])
    sys.exit(run(name) if name in (*NODES, TOGETHER) else f"name a node: {', '.join(NODES)}")
