"""All writing. Files appear whole or not at all, and replace only what they may."""

import hashlib
import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from fastboot.errors import InputError, refusing

PathLike = str | os.PathLike[str]
Consent = Callable[[Path], bool]  # whether a file that exists may be replaced
Place = Callable[[Path, Path], Any]  # gives a draft its name


def refuse_clashes(
    paths: Iterable[Path], may_replace: Consent, inputs: Iterable[PathLike] = ()
) -> None:
    for path in filter(os.path.exists, paths):
        for source in inputs:
            with suppress(OSError):
                if os.path.samestat(path.stat(), os.stat(0 if source == "-" else source)):
                    raise InputError(f"{path} is an input, and will not be overwritten.")
        if not path.is_file():
            raise InputError(f"Cannot write {path}: it is not a regular file.")
        if not may_replace(path):
            raise InputError(
                f"{path} exists, and fastboot has no record of writing it as it is. Choose "
                "another name, or to replace it give overwrite=True (--overwrite)."
            )


def sha256(path: PathLike) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def make_folder(path: PathLike) -> Path:
    with refusing(OSError, f"Cannot make the folder {path}"):
        Path(path).mkdir(parents=True, exist_ok=True)
    return Path(path)


@contextmanager
def locked(path: Path, wait: bool = True) -> Iterator[bool]:
    """Whether this process holds a file or folder. The lock ends when it does, however."""
    with ExitStack() as stack:
        is_held = False
        with suppress(OSError, ImportError):  # another holds it, or the system has no locks
            import fcntl

            stack.callback(os.close, descriptor := os.open(path, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            is_held = True
        yield is_held


def _draft(path: Path, stack: ExitStack) -> IO[bytes]:
    """In a folder of its own, which also takes scratch files. Those of dead writers go."""
    stem = f".{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}"
    with locked(path.parent):
        for other in path.parent.glob(f"{stem}-*.partial"):
            with locked(other, wait=False) as is_stale:
                if is_stale:
                    shutil.rmtree(other, ignore_errors=True)
        folder = path.with_name(f"{stem}-{uuid.uuid4().hex}.partial")
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        folder.mkdir(0o700)
        stack.enter_context(locked(folder))
    file = stack.enter_context((folder / "draft").open("xb"))
    with suppress(OSError):  # a private file stays private
        shutil.copymode(path, file.name)
    return file


@contextmanager
def writing(
    paths: Iterable[Path], may_replace: Consent = lambda path: True, place: Place = Path.replace
) -> Iterator[list[IO[bytes]]]:
    """Binary files that take their names together, once all are complete and on the disk."""
    given = list(paths)
    targets, fate = [Path(os.path.realpath(path)) for path in given], " Earlier files are whole."
    try:
        with ExitStack() as stack:
            yield (files := [_draft(path, stack) for path in targets])
            for file in files:
                file.flush()
                os.fsync(file.fileno())
            moves = [(Path(file.name), path) for file, path in zip(files, targets, strict=True)]
            stack.enter_context(locked(targets[0].parent))
            refuse_clashes(given, may_replace)
            try:
                for move in moves:
                    place(*move)
                    fate = " Some files are new and some old, so run it again."
            except KeyboardInterrupt:  # too late: new and old files must not mix
                for move in (move for move in moves if move[0].exists()):
                    place(*move)
                raise
    except OSError as error:
        raise InputError(f"Cannot write {given[-1]}: {error.strerror or error}.{fate}") from error


def write_files(contents: Mapping[Path, bytes], **options: Any) -> None:
    with writing(contents, **options) as files:
        for file, content in zip(files, contents.values(), strict=True):
            file.write(content)
