"""docs/papers.md leads from the papers to code that exists."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_every_name_in_the_tables_is_defined_in_its_file():
    rows = re.findall(r"\| `(\S+\.py)` \| (.+) \|", (ROOT / "docs" / "papers.md").read_text())
    assert len(rows) > 30
    missing = [
        (file, name)
        for file, names in rows
        for name in re.findall(r"`(\w+)`", names)
        if not re.search(rf"(def|class) {name}\b|^{name} =", (ROOT / "planeslam_ros" / file).read_text(), re.MULTILINE)
    ]
    assert not missing
