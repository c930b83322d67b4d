"""How large an input may be. Each limit is far beyond real sensors, and is checked before the memory is taken."""

from dataclasses import dataclass

from planeslam_ros.errors import PlaneslamError


@dataclass(frozen=True)
class Limit:
    """The most of something that is accepted."""

    most: int
    unit: str
    remedy: str

    def check(self, amount: int, thing: str) -> None:
        """Refuse `thing` if it has more than the limit allows."""
        if amount > self.most:
            raise self.refusal(thing)

    def refusal(self, thing: str) -> PlaneslamError:
        """The error for a thing that is too large."""
        return PlaneslamError(f"{thing} is over the limit of {self.most:,} {self.unit}; {self.remedy}")


IMAGE = Limit(4096 * 4096, "pixels", "record a smaller image")
CLOUD = Limit(4_000_000, "points", "give one sweep at a time")
SCAN = Limit(100_000, "beams", "give one turn at a time")
BLOCK = Limit(256 * 2**20, "bytes", "it is damaged, or must be written in smaller pieces")
"""One message, one chunk of a bag or one file of a folder, after decompression."""
UNPACKED_BAG = Limit(256 * 2**30, "bytes", "unpack it with zstd first")
"""A bag that was compressed as a whole file, which is unpacked to the temporary folder."""
TEXT = Limit(2**32, "characters", "split it")
TABLE = Limit(32_000_000, "numbers", "split it")
LINE = Limit(2**20, "characters", "this is not a text file of lines")
SETTINGS = Limit(2**18, "characters", "is it the right file?")
METADATA = Limit(2**24, "characters", "remove it: the bag is read without")
FRAMES = Limit(10_000, "frames", "a node is making up frame names, so stop it or leave its transforms out")
