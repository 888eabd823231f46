"""Reading time against size, and peak memory for a matrix of Berlin's size in each format."""

import argparse
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import scipy.io

from benchmarks.measure import BERLIN_BLOCKS, in_process, print_machine, print_table, timed, verdict
from jaxcity.io import read_table, read_times

# Time for each cell may grow by this much over an eightfold size and still count as linear.
MOST_GROWTH = 1.5

# The table's ids run backwards, so that every labelled matrix has to be reordered.
READ = """
import sys
from jaxcity.io import read_times
path, size = sys.argv[1], int(sys.argv[2])
ids = [str(number) for number in reversed(range(size))]
times = read_times(path, ids, **({"by_position": True} if path.endswith(".npy") else {}))
assert times.shape == (size, size)
"""


def minutes(rows: int, columns: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(1, 90, (rows, columns)).round(4)


def write_table(path: Path, rows: int) -> None:
    """Semicolons and decimal commas. Rows repeat but for their ids, to write quickly."""
    lines = [";".join(map(str, row)).replace(".", ",") for row in minutes(1000, 5)]
    with path.open("w") as file:
        file.write("id;a;b;c;d;e\n")
        file.writelines(f"z{row};{lines[row % 1000]}\n" for row in range(rows))


def write_csv(path: Path, size: int) -> None:
    lines = [",".join(map(str, row)) for row in minutes(20, size)]
    with path.open("w") as file:
        file.write("id," + ",".join(map(str, range(size))) + "\n")
        file.writelines(f"{row},{lines[row % 20]}\n" for row in range(size))


def write_long(path: Path, size: int) -> None:
    origins = max(1, 1_000_000 // size)
    times = minutes(origins, size).round().ravel()
    kinds = {"origin": pa.int64(), "destination": pa.int64(), "minutes": pa.float64()}
    with pyarrow.parquet.ParquetWriter(path, pa.schema(kinds)) as file:
        for start in range(0, size, origins):
            homes = np.arange(start, min(start + origins, size))
            columns = [homes.repeat(size), np.tile(np.arange(size), len(homes))]
            file.write_table(pa.table([*columns, times[: len(homes) * size]], list(kinds)))


def matrix(size: int) -> np.ndarray:
    return np.resize(minutes(20, size), (size, size))


def write_omx(path: Path, size: int) -> None:
    with h5py.File(path, "w") as file:
        file["data/minutes"], file["lookup/zone"] = matrix(size), np.arange(size)


WRITERS: dict[str, Callable[[Path, int], None]] = {
    "matrix.csv": write_csv,
    "long.parquet": write_long,
    "matrix.npy": lambda path, size: np.save(path, matrix(size)),
    "matrix.npz": lambda path, size: np.savez(path, times=matrix(size), ids=np.arange(size)),
    "matrix.mat": lambda path, size: scipy.io.savemat(
        path, {"times": matrix(size), "ids": np.arange(size)}
    ),
    "matrix.omx": write_omx,
}


def growth(folder: Path, shrink: int) -> None:
    path, rows = folder / "file.csv", []
    for kind, sizes in [("table", (125_000, 1_000_000)), ("matrix", (1_400, 4_000))]:
        nanoseconds = []
        for size in (size // shrink for size in sizes):
            if kind == "table":
                write_table(path, size)
                cells, seconds = 6 * size, timed(lambda: read_table(path), 3)[0]
                peer = timed(lambda: pd.read_csv(path, sep=";", decimal=","))[0]
            else:
                write_csv(path, size)
                ids = [str(number) for number in reversed(range(size))]
                cells, seconds = size**2, timed(lambda ids=ids: read_times(path, ids), 3)[0]
                peer = timed(lambda: pd.read_csv(path, index_col=0))[0]
            nanoseconds.append(1e9 * seconds / cells)
            ratio = nanoseconds[-1] / nanoseconds[0]
            judged = f"{ratio:.2f}, {verdict(ratio <= MOST_GROWTH)}" * (len(nanoseconds) > 1)
            times = [f"{seconds:.2f}", f"{peer:.2f}", f"{nanoseconds[-1]:.0f}"]
            rows.append([f"{kind}, {size:,} rows", *times, judged])
    header = ["CSV file", "seconds", "pandas.read_csv", "ns a cell", f"growth, ≤ {MOST_GROWTH}"]
    print_table(header, rows)


def memory(folder: Path, size: int) -> None:
    own, rows = 8 * size**2 / 1e9, []
    for name, write in WRITERS.items():
        write(folder / name, size)
        peak = in_process([sys.executable, "-c", READ, folder / name, str(size)]).peak_gb
        (folder / name).unlink()
        rows.append([name, f"{peak:.2f}", f"{peak / own:.2f}, {verdict(peak <= 2 * own)}"])
    print_table([f"{size:,} locations, {own:.2f} GB", "peak GB", "over its size, ≤ 2"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--only", choices=["time", "memory"])
    arguments = parser.parse_args()
    shrink = 20 if arguments.quick else 1
    print_machine()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.only != "memory":
            growth(Path(folder), shrink)
        if arguments.only != "time":
            memory(Path(folder), BERLIN_BLOCKS // shrink)


if __name__ == "__main__":
    main()
