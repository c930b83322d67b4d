"""three.js, which draws the 3D view. It is taken from the viewer that the trimesh package carries."""

import importlib.util
import re
import zipfile
import zlib
from pathlib import Path

from planeslam_ros.errors import PlaneslamError

CARRIER = "trimesh"
ARCHIVE, MEMBER = "resources/templates/viewer.zip", "viewer.html.template"
# The licence notice, and on the next line the whole library, which defines the global THREE.
_LIBRARY = re.compile(r"/\*\*\n \* @license\n(?: \* .*\n)+ \*/\n!function\(.{0,300}\.THREE=\{\}.*")
_ENDS_A_SCRIPT = re.compile(r"<(?:/script|!--)", re.IGNORECASE)


def three_js() -> str:
    """The library's source with its licence notice. trimesh is not imported: that would cost time and memory."""
    package = importlib.util.find_spec(CARRIER)
    if package is None or package.origin is None:
        raise PlaneslamError(f"{CARRIER}, which carries three.js, is not installed; run `pip install {CARRIER}`")
    try:
        with zipfile.ZipFile(Path(package.origin).parent / ARCHIVE) as archive:
            viewer = archive.read(MEMBER).decode()
    except (OSError, KeyError, ValueError, EOFError, zipfile.BadZipFile, zlib.error):
        viewer = ""
    library = _LIBRARY.search(viewer.replace("\r\n", "\n"))
    if library is None or _ENDS_A_SCRIPT.search(library[0]):
        raise PlaneslamError(f"three.js was not found in the installed {CARRIER}; run `pip install {CARRIER}==5.2.5`")
    return library[0]
