"""Clouds as the bytes of PCD and PLY files."""

import struct

PLY_TYPES = {"f4": "float", "f8": "double", "u2": "ushort", "u1": "uchar"}


def _lines(table):
    return "".join(" ".join(map(repr, row)) + "\n" for row in table.ravel().tolist()).encode()


def _lzf(plain):
    """Literal runs, and copies of the byte before where it repeats."""
    packed, place = bytearray(), 0
    while place < len(plain):
        if place and plain[place : place + 20] == plain[place - 1 : place] * 20:
            packed, place = packed + bytes((7 << 5, 20 - 9, 0)), place + 20
        else:
            run = plain[place : place + 32]
            packed, place = packed + bytes((len(run) - 1,)) + run, place + len(run)
    return struct.pack("<II", len(packed), len(plain)) + packed


def pcd(table, form="binary"):
    kinds = [table.dtype[name] for name in table.dtype.names]
    height, width = table.shape if table.ndim == 2 else (1, len(table))
    header = (
        f"# .PCD v0.7\nVERSION 0.7\nFIELDS {' '.join(table.dtype.names)}\n"
        f"SIZE {' '.join(str(kind.itemsize) for kind in kinds)}\nTYPE {' '.join(kind.kind.upper() for kind in kinds)}\n"
        f"COUNT{' 1' * len(kinds)}\nWIDTH {width}\nHEIGHT {height}\nPOINTS {table.size}\nDATA {form}\n"
    )
    if form == "binary_compressed":
        return header.encode() + _lzf(b"".join(table[name].tobytes() for name in table.dtype.names))
    return header.encode() + (_lines(table) if form == "ascii" else table.tobytes())


def ply(table, form="binary_little_endian"):
    properties = "".join(f"property {PLY_TYPES[table.dtype[name].str[1:]]} {name}\n" for name in table.dtype.names)
    header = f"ply\nformat {form} 1.0\ncomment a test\nelement vertex {len(table)}\n{properties}end_header\n"
    ordered = table.astype(table.dtype.newbyteorder(">")) if "big" in form else table
    return header.encode() + (_lines(table) if form == "ascii" else ordered.tobytes())
