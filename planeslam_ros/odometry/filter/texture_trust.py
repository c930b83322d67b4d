"""The trust in a camera's texture: where shape shows how far the base has gone, texture must show the same."""

from planeslam_ros.errors import Notices

MAX_ERROR_SHARE = 0.2  # of the travel; a lamp's reflection in a floor is off by a third and more
MAX_ERROR_SIGMAS = 3.0  # of a match, which noise explains
MAX_STRIKES = 2  # contradictions more than agreements, that set it aside; as many agreements bring it back


class TextureTrust:
    """Sets aside a texture that slides over its surface.

    Attributes:
        is_usable: false while it is set aside.
    """

    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._strikes = 0
        self.is_usable = True

    def check(self, distance: float, error: float, sigma: float) -> None:
        """Over this distance, texture was off by this error, with this standard deviation; all in metres."""
        if MAX_ERROR_SIGMAS * sigma > 2 * MAX_ERROR_SHARE * distance:
            return
        contradicts = abs(error) > max(MAX_ERROR_SHARE * distance, MAX_ERROR_SIGMAS * sigma)
        self._strikes = min(self._strikes + 1, MAX_STRIKES) if contradicts else max(self._strikes - 1, 0)
        if self._strikes == MAX_STRIKES and self.is_usable:
            self._notices.warn(
                "texture failed",
                "the camera's texture is set aside while it moves otherwise than its surfaces, as reflections do; if"
                " this lasts, check that the image is registered to the depth, or set depth.texture to false",
            )
        if self._strikes in (0, MAX_STRIKES):
            self.is_usable = self._strikes == 0
