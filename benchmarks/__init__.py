"""The measurements behind the README's and the docs' tables. `make bench` runs them."""

from planeslam_ros.cli.threads import hold_blas

hold_blas()
