"""What all tests share."""

import os
from pathlib import Path

import pytest

from planeslam_ros.cli.threads import hold_blas

hold_blas()


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings; see docs/contributing.md."""
    folder = os.environ.get("PLANESLAM_DATA", "")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real recordings: set PLANESLAM_DATA to their folder")
    return Path(folder)


def pytest_make_parametrize_id(val, argname):
    """Bytes go by their argument's name: they may hold a time, as gzip's do, and all workers must name tests alike."""
    return argname if isinstance(val, bytes) else None


def pytest_collection_modifyitems(items):
    """Spread the modules that start processes among the others, and early: they are slow, and mostly wait."""
    modules = dict.fromkeys(item.path for item in items)
    slow = [path for path in modules if path.parent.name == "nodes" or path.stem == "test_kernel_bounds"]
    places = {path: k / len(modules) for k, path in enumerate(modules)}
    places |= {path: 0.6 * k / len(slow) for k, path in enumerate(slow)}
    items.sort(key=lambda item: (places[item.path], item.path))
