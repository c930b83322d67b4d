"""The README's picture of the 3D view: `python -m support.readme_picture REPORT.html PICTURE.png`."""

import sys
import tempfile
from pathlib import Path

from PIL import Image
from support import browser

PIXEL_RATIO = 1.25


def picture_of(tab, page):
    """The viewer as the page opens, with its controls and its legend."""
    tab.screen("laptop", PIXEL_RATIO)
    tab.open(page)
    tab.value("orbitView.draw(1)")
    tab.middle_of("#viewer")
    box = tab.box("#viewer")
    return tab.screenshot().crop([round(PIXEL_RATIO * box[side]) for side in ("left", "top", "right", "bottom")])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile, browser.chromium(profile, True) as tab:
        picture = picture_of(tab, Path(sys.argv[1]).resolve())
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2, dither=Image.Dither.NONE).save(
        sys.argv[2], optimize=True
    )
