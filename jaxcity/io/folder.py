"""Replacing the results in a folder all at once, and never a file that is not ours.

A hidden manifest lists the files that jaxcity wrote, by group, with their hashes. A file that is
not listed, or that has changed since, belongs to the user.
"""

import contextlib
import hashlib
import json
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from jaxcity.errors import InputError, name_some

MANIFEST = ".jaxcity.json"

Content = str | Callable[[Path], object]
Manifest = dict[str, dict[str, str]]


def check_folder(folder: Path, inputs: Iterable[Path]) -> None:
    """Refuse a folder that cannot take results, before any work is done."""
    nearest = next(path for path in [folder, *folder.absolute().parents] if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"--out {folder}: {nearest} is not a folder. Choose another name.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"--out {folder}: no permission to write in {nearest}. Choose another.")
    if any(_same(folder, path) for path in inputs):
        raise InputError(
            f"--out {folder} holds the earlier run that this command reads, and would replace it. "
            "Choose another folder."
        )
    _replaceable(folder, ["summary.json"], _read_manifest(folder), [])


def publish(
    folder: Path, groups: Mapping[str, Mapping[str, Content]], *, inputs: Iterable[Path] = ()
) -> None:
    """Write each group's files in place of that group's earlier ones: all of them, or none."""
    files = {name: content for group in groups.values() for name, content in group.items()}
    created = [path for path in [folder, *folder.absolute().parents] if not path.exists()]
    try:
        earlier = _read_manifest(folder)
        ours = _replaceable(folder, files, earlier, list(inputs))
        superseded = {name for group in groups for name in earlier.get(group, {})} | set(files)
        outgoing = ours & superseded
        folder.mkdir(parents=True, exist_ok=True)
        with _staging(folder) as staging:
            manifest = {
                group: {
                    name: digest
                    for name, digest in listed.items()
                    if name not in outgoing and name not in files and (folder / name).exists()
                }
                for group, listed in earlier.items()
            }
            for group, contents in groups.items():
                hashes = {name: _write(staging / name, each) for name, each in contents.items()}
                manifest[group] = manifest.get(group, {}) | hashes
            _write(staging / MANIFEST, json.dumps({"format": 1, "files": manifest}, indent=1))
            _swap(folder, staging, [*sorted(outgoing), MANIFEST], [MANIFEST, *files])
    except BaseException as error:
        for path in created:
            with contextlib.suppress(OSError):
                path.rmdir()
        if not isinstance(error, OSError):
            raise
        raise InputError(
            f"could not write to {folder}: {error.strerror or error}. Earlier results are as they "
            "were. Free some space, close any result that is open, or choose another --out."
        ) from error


def _replaceable(
    folder: Path, incoming: Iterable[str], manifest: Manifest, inputs: list[Path]
) -> set[str]:
    """Our own unchanged files that are not inputs. Any other file in the way is an error."""
    ours = {
        name
        for listed in manifest.values()
        for name, digest in listed.items()
        if (folder / name).is_file()
        and not (folder / name).is_symlink()
        and not any(_same(folder / name, path) for path in inputs)
        and _hash(folder / name) == digest
    }
    in_the_way = [name for name in incoming if os.path.lexists(folder / name) and name not in ours]
    if not in_the_way:
        return ours
    is_input = any(_same(folder / name, path) for name in in_the_way for path in inputs)
    why = "this command reads" if is_input else "jaxcity did not write, or that has been edited"
    raise InputError(
        f"--out {folder} would overwrite {name_some(in_the_way)}, which {why}. "
        "Choose another folder, or move that file."
    )


def _read_manifest(folder: Path) -> Manifest:
    try:
        groups = json.loads((folder / MANIFEST).read_bytes())["files"]
        # A manifest may come from someone else, so it can name nothing outside its folder.
        return {
            group: {name: digest for name, digest in listed.items() if Path(name).name == name}
            for group, listed in groups.items()
        }
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}


def _same(first: Path, second: Path) -> bool:
    return first.exists() and second.exists() and first.samefile(second)


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _write(path: Path, content: Content) -> str:
    if isinstance(content, str):
        path.write_text(content, encoding="utf-8", errors="replace", newline="\n")
    else:
        content(path)
    # Some file systems report a full disk only when the data is flushed.
    with path.open("r+b") as file:
        os.fsync(file.fileno())
    return _hash(path)


@contextlib.contextmanager
def _staging(folder: Path) -> Iterator[Path]:
    """A scratch folder on the same file system, so that moving out of it is a rename."""
    staging = Path(tempfile.mkdtemp(prefix=".jaxcity-", dir=folder))
    try:
        with _handling_signals(signal.default_int_handler):
            yield staging
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _swap(folder: Path, staging: Path, outgoing: list[str], incoming: list[str]) -> None:
    """Move the old files out and the new ones in, and undo every move if one fails."""
    moves = [(folder / name, staging / f"{name}.old") for name in outgoing]
    moves = [move for move in moves if move[0].exists()]
    moves += [(staging / name, folder / name) for name in incoming]
    done = []
    # The renames take an instant, after which the run is complete, so an interrupt is too late.
    with _handling_signals(signal.SIG_IGN):
        try:
            for source, target in moves:
                os.replace(source, target)
                done.append((source, target))
        except BaseException:
            for source, target in reversed(done):
                os.replace(target, source)
            raise


@contextlib.contextmanager
def _handling_signals(handler: Callable | signal.Handlers) -> Iterator[None]:
    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, signal.SIG_DFL if previous is None else previous)
