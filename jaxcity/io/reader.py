"""One reader for every command."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcity._tables import positions
from jaxcity.errors import InputError


class ReadOptions:
    def __init__(self, **given: Any) -> None:
        self.columns = dict(each.split("=", 1) for each in given.get("column", ()))


class Reader:
    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self.paths: list[Path] = []

    def table(self, path: Any, *, roles: Iterable[str] = (), text: Iterable[str] = ()) -> Any:
        if not Path(path).is_file():
            raise InputError(f"{path} does not exist.")
        self.paths.append(Path(path))
        named = self.options.columns
        kinds = {named.get(name, name): str for name in [*text, "id"]}
        frame = pd.read_csv(path, dtype=kinds, float_precision="round_trip")
        frame = frame.rename(columns={header: role for role, header in named.items()})
        frame.attrs["source"] = Path(path).name
        return frame

    def times(self, path: Any, ids: Any) -> pd.DataFrame:
        ids = pd.Index(ids, dtype=object)
        frame = self.table(path, text=["origin", "destination"])
        if "origin" in frame:
            frame = frame.pivot(index="origin", columns="destination", values="minutes")
            frame = frame.fillna(np.inf)
        else:
            frame = frame.set_index(frame.columns[0])
        rows = positions(ids, frame.index, f"{path} has no row for")
        columns = positions(ids, frame.columns, f"{path} has no column for")
        times = pd.DataFrame(frame.to_numpy(float)[np.ix_(rows, columns)], ids, ids, copy=False)
        times.attrs["source"] = Path(path).name
        return times

    def shapes(self, frame: pd.DataFrame) -> None:
        return None

    def geopackage_writer(self, frame: pd.DataFrame) -> None:
        return None

    def check_options_used(self, final: bool) -> None:
        return None
