from pathlib import Path

from planeslam_ros.cli.reference import page


def test_the_page_of_settings_is_current():
    written = (Path(__file__).parents[2] / "docs/settings.md").read_text()
    assert written == page() + "\n", "run: python -m planeslam_ros.cli.reference > docs/settings.md"
