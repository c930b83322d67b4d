"""map.db: the stored map, in SQLite. docs/map-format.md describes it."""

import bisect
import itertools
import sqlite3
import struct
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from operator import attrgetter
from pathlib import Path

import numpy as np

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry.arrays import Floats, Ints
from planeslam_ros.mapping.pruned import NO_ANCHOR, Batch
from planeslam_ros.mapping.snapshot import Edge, Snapshot
from planeslam_ros.odometry import record
from planeslam_ros.results.spool import Spool

FORMAT_VERSION = 2
_APPLICATION_ID = int.from_bytes(b"PSLM", "big")
_SQLITE_HEADER = struct.Struct(">16s44xI4xI")  # magic, user_version, application_id
_VERSION_1 = f"""
BEGIN;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = 1;
CREATE TABLE keyframes (id INTEGER PRIMARY KEY, record BLOB NOT NULL);
CREATE TABLE poses (id INTEGER PRIMARY KEY, pose BLOB NOT NULL, inherited INTEGER NOT NULL, located INTEGER NOT NULL);
CREATE TABLE edges (
    first INTEGER, second INTEGER, loop INTEGER, pose BLOB NOT NULL, information BLOB NOT NULL,
    PRIMARY KEY (loop, second, first)
);
CREATE TABLE notes (name TEXT PRIMARY KEY, text TEXT NOT NULL);
COMMIT;
"""
_VERSION_1_TO_2 = """
BEGIN;
PRAGMA user_version = 2;
CREATE TABLE pruned (batch INTEGER PRIMARY KEY, record BLOB NOT NULL);
COMMIT;
"""
_MERGED = "merged"  # the name of an empty note in a map that is made of several
_NOTHING = Snapshot((), np.zeros((0, 4, 4)), ())


class MapStore:
    """Keeps a file equal to the latest snapshot, writing only what changed.

    Each update is one transaction, so after a crash or a full disk the file holds the last update that succeeded.
    """

    def __init__(self, path: Path, stored: Snapshot | None = None) -> None:
        """Start a new file, or go on with the one that `stored` was loaded from."""
        if stored is None and path.exists():
            raise PlaneslamError(f"{path} exists already; choose another place for the new map")
        self.path = path
        self._stored = stored or _NOTHING
        self._is_behind = True
        self._spool = Spool(path.parent)
        with self._writing():
            self._database = sqlite3.connect(path, check_same_thread=False)
            self._database.execute("PRAGMA synchronous = NORMAL")
            if stored is None:
                self._database.executescript(_VERSION_1)
            if _version_of(self._database) == 1:
                self._database.executescript(_VERSION_1_TO_2)

    def update(self, snapshot: Snapshot, changed: Collection[int] | None = None) -> None:
        """Store a later snapshot of the same map. If that fails, the next update makes up for it.

        `changed` is what `Mapper.take_changed` gave with it, and saves comparing all the other keyframes.
        """
        if self._is_behind or len(snapshot.pruned) != len(self._stored.pruned):
            changed = None
        self._is_behind = True
        with self._writing(), self._database:
            self._update_keyframes(snapshot, changed)
            self._update_edges(snapshot, changed)
            batches = list(enumerate(snapshot.pruned))[len(self._stored.pruned) :]
            self._database.executemany("REPLACE INTO pruned VALUES (?, ?)", ((n, b.encoded()) for n, b in batches))
            if snapshot.merged:
                self._database.execute("REPLACE INTO notes VALUES (?, '')", (_MERGED,))
        self._stored = snapshot
        self._is_behind = False
        for _, batch in batches:
            batch.move(self._spool.keep)

    def note(self, name: str, text: str) -> None:
        """Keep a text with the map, such as the settings that made it."""
        with self._writing(), self._database:
            self._database.execute("REPLACE INTO notes VALUES (?, ?)", (name, text))

    def copy_to(self, path: Path) -> None:
        """Write all that is stored into a new file."""
        try:
            with closing(sqlite3.connect(path)) as copy:
                self._database.backup(copy)
        except sqlite3.Error as error:
            raise PlaneslamError(f"cannot write {path}: {error}; make room or choose another folder") from error

    def close(self) -> None:
        """Let go of the file."""
        self._database.close()

    def _update_keyframes(self, snapshot: Snapshot, changed: Collection[int] | None) -> None:
        before, ids = self._stored, snapshot.ids
        if len(snapshot.pruned) != len(before.pruned):
            stays = np.isin(before.ids, ids)
            for table in ("keyframes", "poses"):
                self._database.executemany(f"DELETE FROM {table} WHERE id = ?", before.ids[~stays, None].tolist())
            kept = np.flatnonzero(stays)
            unlocated = np.flatnonzero(np.isin(kept, list(before.unlocated)))
            before = replace(before.part(kept), unlocated=frozenset(unlocated.tolist()))
        known = len(before.keyframes)
        added = range(known, len(ids))
        compared = list(range(known)) if changed is None else sorted(k for k in changed if k < known)
        replaced = [k for k in compared if before.keyframes[k] is not snapshot.keyframes[k]]
        self._database.executemany(
            "REPLACE INTO keyframes VALUES (?, ?)",
            ((int(ids[k]), record.encode(snapshot.keyframes[k])) for k in (*replaced, *added)),
        )
        moved = itertools.compress(compared, (before.poses[compared] != snapshot.poses[compared]).any(axis=(1, 2)))
        self._database.executemany(
            "REPLACE INTO poses VALUES (?, ?, ?, ?)",
            (
                (int(ids[k]), _blob(snapshot.poses[k]), k < snapshot.inherited, k not in snapshot.unlocated)
                for k in sorted({*moved, *added, *(before.unlocated ^ snapshot.unlocated)})
            ),
        )

    def _update_edges(self, snapshot: Snapshot, changed: Collection[int] | None) -> None:
        ends = None if changed is None else {*changed, *range(len(self._stored.keyframes), len(snapshot.keyframes))}
        before, now = _edges_into(self._stored, ends), _edges_into(snapshot, ends)
        if len(snapshot.pruned) == len(self._stored.pruned):  # else the same places may mean other keyframes
            before, now = before - now, now - before
        self._database.executemany(
            "DELETE FROM edges WHERE loop = ? AND second = ? AND first = ?",
            sorted(_key(edge, self._stored.ids) for edge in before),
        )
        self._database.executemany(
            "REPLACE INTO edges (loop, second, first, pose, information) VALUES (?, ?, ?, ?, ?)",
            sorted((*_key(edge, snapshot.ids), _blob(edge.first_from_second), _blob(edge.information)) for edge in now),
        )

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise PlaneslamError(
                f"cannot write {self.path}: {error}; what it holds is safe; make room or choose another folder"
            ) from error


def load_map(path: Path) -> Snapshot:
    """The map in a file."""
    with _reading(path) as database:
        keyframes = tuple(record.decode(row[0]) for row in database.execute("SELECT record FROM keyframes ORDER BY id"))
        places = database.execute("SELECT id, pose, inherited, located FROM poses ORDER BY id").fetchall()
        ids = [row[0] for row in database.execute("SELECT id FROM keyframes ORDER BY id")]
        place_of = {number: k for k, number in enumerate(ids)}
        rows = database.execute("SELECT first, second, loop, pose, information FROM edges ORDER BY loop, second, first")
        edges = tuple(
            Edge(place_of.get(a, -1), place_of.get(b, -1), _matrix(c, 4), _matrix(d, 6), bool(loop))
            for a, b, loop, c, d in rows
        )
        poses = np.array([_matrix(row[1], 4) for row in places]).reshape(-1, 4, 4)
        if [row[0] for row in places] != ids or not all(0 <= edge.first < edge.second for edge in edges):
            raise ValueError("its tables do not agree")
        if any(not edge.loop and ids[edge.second] != ids[edge.first] + 1 for edge in edges):
            raise ValueError("a link skips a keyframe")
        if not (
            record.are_rigid(np.array([*poses, *(edge.first_from_second for edge in edges)]).reshape(-1, 4, 4))
            and record.are_information(np.array([edge.information for edge in edges]).reshape(-1, 6, 6))
        ):
            raise ValueError("a pose or an edge is not valid")
        inherited = sum(bool(row[2]) for row in places)
        unlocated = frozenset(k for k, row in enumerate(places) if not row[3])
        merged = database.execute("SELECT 1 FROM notes WHERE name = ?", (_MERGED,)).fetchone() is not None
        pruned = _batches(database, ids)
        return Snapshot(keyframes, poses, edges, inherited, unlocated, np.array(ids, int), pruned, merged)


def _batches(database: sqlite3.Connection, in_graph: list[int]) -> tuple[Batch, ...]:
    """The pruned keyframes, checked and left on disk. With those in the graph they have each id from 0 up, once."""
    batches, spool, known = [], Spool(), set(in_graph)
    rows = database.execute("SELECT record FROM pruned ORDER BY batch DESC") if _version_of(database) > 1 else ()
    for (encoded,) in rows:
        if not isinstance(encoded, bytes):
            raise TypeError("a record of pruned keyframes is no blob")
        batch = Batch(encoded)
        table = batch.read().keyframes
        if not (len(table) and known.issuperset(set(table["anchor"].tolist()) - {NO_ANCHOR})):
            raise ValueError("a pruned keyframe hangs on none")
        if not known.isdisjoint(table["id"].tolist()):
            raise ValueError("a keyframe is there twice")
        known.update(table["id"].tolist())
        batch.move(spool.keep)
        batches.append(batch)
    if known and (min(known), in_graph[-1:]) != (0, [len(known) - 1]):
        raise ValueError("a keyframe is missing")
    return tuple(reversed(batches))


def load_notes(path: Path) -> dict[str, str]:
    """The texts kept with the map in a file, by name."""
    with _reading(path) as database:
        return {str(name): str(text) for name, text in database.execute("SELECT name, text FROM notes")}


@contextmanager
def _reading(path: Path) -> Iterator[sqlite3.Connection]:
    _check_header(path)
    # A writer that was killed in mid-transaction leaves a journal, which SQLite must roll back before it can read.
    mode = "rw" if path.with_name(path.name + "-journal").exists() else "ro"
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode={mode}", uri=True)) as database:
            database.execute("BEGIN")  # one consistent view, even of a map that is still being written
            yield database
    except (sqlite3.Error, PlaneslamError, ValueError, TypeError) as error:
        raise PlaneslamError(f"{path} is damaged ({error}); restore it from a copy or map again") from error


def _check_header(path: Path) -> None:
    """Refuse what is not ours before SQLite has had a chance to touch it."""
    try:
        with path.open("rb") as file:
            header = file.read(_SQLITE_HEADER.size).ljust(_SQLITE_HEADER.size)
    except OSError as error:
        raise PlaneslamError(f"cannot read {path}: {error.strerror}; give the map.db of an earlier run") from error
    magic, version, application = _SQLITE_HEADER.unpack(header)
    if magic != b"SQLite format 3\0" or application != _APPLICATION_ID:
        raise PlaneslamError(f"{path} is not a planeslam map, or is damaged; give the map.db of an earlier run")
    if version > FORMAT_VERSION:
        raise PlaneslamError(f"{path} has map format {version}, but this planeslam reads {FORMAT_VERSION}; upgrade it")


def _version_of(database: sqlite3.Connection) -> int:
    return int(database.execute("PRAGMA user_version").fetchone()[0])


def _edges_into(snapshot: Snapshot, keyframes: Collection[int] | None) -> set[Edge]:
    """All, for None. Else the snapshot is a mapper's, which has its edges by their second keyframe."""
    if keyframes is None:
        return set(snapshot.edges)
    place_of = partial(bisect.bisect_left, snapshot.edges, key=attrgetter("second"))
    return {edge for k in keyframes for edge in snapshot.edges[place_of(k) : place_of(k + 1)]}


def _key(edge: Edge, ids: Ints) -> tuple[bool, int, int]:
    return edge.loop, int(ids[edge.second]), int(ids[edge.first])


def _blob(matrix: Floats) -> bytes:
    return matrix.astype("<f8").tobytes()


def _matrix(blob: bytes, size: int) -> Floats:
    return np.frombuffer(blob, "<f8").reshape(size, size).copy()
