"""The little of a shapefile that Berlin's blocks need, so that they come without the gis extra."""

import struct
from pathlib import Path

import numpy as np


def centroids(path: Path) -> np.ndarray:
    """The centre of area of each polygon in a ``.shp`` file."""
    content, start, centres = path.read_bytes(), 100, []
    while start < len(content):
        (words,) = struct.unpack_from(">i", content, start + 4)
        rings, count = struct.unpack_from("<ii", content, start + 44)
        firsts = np.frombuffer(content, "<i4", rings, start + 52)
        points = np.frombuffer(content, "<f8", 2 * count, start + 52 + 4 * rings).reshape(-1, 2)
        # The shoelace formula. Holes run the other way round, so they count as negative.
        cross = points[:-1, 0] * points[1:, 1] - points[1:, 0] * points[:-1, 1]
        cross[firsts[1:] - 1] = 0
        centres.append(cross @ (points[:-1] + points[1:]) / (3 * cross.sum()))
        start += 8 + 2 * words
    return np.array(centres)


def read_field(path: Path, name: str) -> np.ndarray:
    """One column of a ``.dbf`` file, as bytes."""
    content = path.read_bytes()
    count, header_size = struct.unpack_from("<IH", content, 4)
    fields = [
        (content[start : start + 11].rstrip(b"\0").decode(), f"S{content[start + 16]}")
        for start in range(32, header_size - 1, 32)
    ]
    return np.frombuffer(content, [("deleted", "S1"), *fields], count, header_size)[name]
