"""Keeps what was made for as long as the things that it was made from are the same objects."""

from collections.abc import Callable
from typing import Any, TypeVar

Product = TypeVar("Product")


class Cache:
    """One product for each name."""

    def __init__(self) -> None:
        self._products: dict[str, tuple[tuple[Any, ...], Any]] = {}

    def get(self, name: str, sources: tuple[Any, ...], make: Callable[[], Product]) -> Product:
        """What `make` gave last time, unless one of the sources has been replaced."""
        if name not in self._products or list(map(id, self._products[name][0])) != list(map(id, sources)):
            self.drop(name)
            self._products[name] = (sources, make())
        return self._products[name][1]

    def drop(self, name: str) -> None:
        """Have it made again."""
        self._products.pop(name, None)
