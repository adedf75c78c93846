"""Finished spans of runs on disk. docs/checkpoints.md gives the format."""

import hashlib
import io
import json
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.npyio import NpzFile

from fastboot import checks
from fastboot.errors import InputError, warn
from fastboot.files.atomic import PathLike, make_folder, write_files
from fastboot.kernels import _random
from fastboot.simulation.execution.experiment import Experiment
from fastboot.simulation.execution.identity import PYTHON, as_data, compare, describe, functions
from fastboot.simulation.execution.records import Event, Records, Span
from fastboot.version import __version__

FORMAT_VERSION = 2
MANIFEST = "study.json"
_BLOCK_NAME = re.compile(r"(runs|truth)-(\d+)-(\d+)\.npz")


def _digest(manifest: dict[str, Any]) -> str:
    identity = [manifest["study"], manifest["labels"], manifest["stream_version"]]
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()


def _add_file(path: Path, content: bytes) -> None:
    """Write a whole file, unless there is one of that name: another job may have been quicker."""
    write_files({path: content}, place=_link)


def _link(draft: Path, path: Path) -> None:
    try:
        os.link(draft, path)  # unlike a rename, it never replaces
    except FileExistsError:
        return
    except OSError:  # the file system has no links
        if not path.exists():
            draft.rename(path)


def _as_json(manifest: dict[str, Any]) -> bytes:
    return json.dumps(manifest, indent=2).encode() + b"\n"


class Checkpoint:
    """A folder that several jobs may share. The first to write a manifest decides its study."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)
        has_blocks = self.has_blocks  # asked first, as a new job writes its manifest first
        self.manifest = self._read_manifest() if (self.folder / MANIFEST).exists() else {}
        if has_blocks and not self.manifest:
            raise InputError(f"{self.folder} has blocks but no {MANIFEST} to name their study.")

    def _read_manifest(self) -> dict[str, Any]:
        path = self.folder / MANIFEST
        try:
            manifest: dict[str, Any] = json.loads(path.read_bytes())
            is_newer = (version := manifest["format_version"]) > FORMAT_VERSION
            is_whole = is_newer or (
                manifest["digest"] == _digest(manifest)
                and isinstance(manifest["functions"], dict)
                and len(manifest["methods"]) == len(manifest["study"]["methods"])
                and len(manifest.get("methods_asked", ())) in (0, len(manifest["methods"]))
                and len(manifest["ancillaries"]) == len(manifest["study"]["ancillary"])
            )
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            is_newer = is_whole = False
        if is_newer:
            raise InputError(f"{path} has format {version}, which needs a newer fastboot.")
        if not is_whole:
            raise InputError(f"{path} is damaged or is not a checkpoint. It was left as it is.")
        return manifest

    def refusal(self, problem: str) -> InputError:
        return InputError(
            f"The checkpoint in {self.folder} {problem}. It was left as it is. Read it with "
            "load_study, or `fastboot simulate --checkpoint FOLDER` with no study file. To begin "
            "anew, use another folder."
        )

    def begin(self, experiment: Experiment, names: dict[str, Any], settings: list[Any]) -> None:
        """Start a checkpoint of this study, unless another job has just started one here."""
        manifest = {
            "format_version": FORMAT_VERSION,
            "stream_version": _random.STREAM_VERSION,
            "fastboot_version": __version__,
            "study": describe(experiment, as_data),
            "functions": {PYTHON: functions(experiment)},
            "settings": {PYTHON: settings},
            "methods_asked": as_data(experiment.asked),
            **names,
        }
        manifest["digest"] = _digest(manifest)
        _add_file(make_folder(self.folder) / MANIFEST, _as_json(manifest))
        self.manifest = self._read_manifest()

    def check(self, experiment: Experiment) -> str | None:
        """Refuse any study but the checkpoint's own. Returns why it cannot be extended, if so."""
        differing, has_other_methods = compare(self.manifest, experiment)
        if differing:
            raise self.refusal(f"belongs to a study that differs in its {', '.join(differing)}")
        stale = f"was begun with {checks.listing(self.manifest['methods'])}, no longer the default"
        return stale if has_other_methods else None

    def rename(self, names: dict[str, Any]) -> None:
        """Give the methods and ancillaries the names that they now have."""
        if self.manifest | names != self.manifest:
            self._check_still_ours()
            self.manifest |= names
            write_files({self.folder / MANIFEST: _as_json(self.manifest)})

    def _check_still_ours(self) -> None:
        is_there = (self.folder / MANIFEST).exists()
        if not is_there or self._read_manifest()["digest"] != self.manifest["digest"]:
            raise self.refusal("was removed, or taken by another study, while this one ran")

    @property
    def has_blocks(self) -> bool:
        return self.folder.is_dir() and any(self._block_files())

    @property
    def seed(self) -> int | None:
        return int(self.manifest["study"]["seed"]) if self.manifest else None

    def _block_files(self) -> Iterator[tuple[Span, Path]]:
        for path in sorted(self.folder.iterdir()):
            if match := _BLOCK_NAME.fullmatch(path.name):
                yield Span(match[1], int(match[2]), int(match[3])), path

    def blank(self, series: str, n_runs: int) -> Records:
        names = (self.manifest[key] for key in ("labels", "methods", "ancillaries"))
        return Records.blank(series, n_runs, *names)

    def blocks(self, set_aside: bool) -> Iterator[tuple[Span, Records]]:
        """The sound blocks. The others get a warning and, to be recomputed, are `set_aside`."""
        for span, path in list(self._block_files()):
            try:
                content = path.read_bytes()
            except FileNotFoundError:  # another job has just set it aside
                continue
            except OSError as error:
                raise InputError(f"Cannot read {path}: {error.strerror}.") from error
            try:
                records = self._read_block(span, content)
            except Exception as error:  # a damaged archive can fail in any of many ways
                if set_aside:
                    with suppress(FileNotFoundError):
                        path.rename(path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.damaged"))
                fate = "is set aside and its runs are recomputed" if set_aside else "is left out"
                warn(f"The checkpoint block {path.name} is damaged ({error}), so it {fate}.")
                continue
            if records is not None:
                yield span, records
            elif set_aside:
                raise InputError(
                    f"{path} holds runs of another study, and was left as it is. Move it out of "
                    "the folder, and its runs will be computed for this one."
                )
            else:
                warn(f"The block {path.name} belongs to another study, so it is left out.")

    def _read_block(self, span: Span, content: bytes) -> Records | None:
        """None if it is another study's."""
        with NpzFile(io.BytesIO(content), allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            if header["digest"] != self.manifest["digest"]:
                return None
            if Span(*header["span"]) != span:
                raise ValueError("it holds other runs")
            arrays = {}
            for name, like in self.blank(span.series, 0).arrays.items():
                arrays[name] = archive[name]
                shape = span.size, *like.shape[1:]
                if arrays[name].shape != shape or arrays[name].dtype != like.dtype:
                    raise ValueError(f"its {name} have the wrong shape")
            # Format 1 has only each event's method and text.
            events = [Event(*event) for event in header["events"]]
            return Records(arrays, dict(zip(events, archive["events"], strict=True)))

    def write(self, span: Span, records: Records) -> None:
        header = {"digest": self.manifest["digest"], "span": span, "events": list(records.events)}
        events = np.array(list(records.events.values()), np.int32).reshape(-1, span.size)
        members: Any = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
        np.savez(content := io.BytesIO(), **members | {"events": events} | records.arrays)
        self._check_still_ours()
        name = f"{span.series}-{span.start:09d}-{span.stop:09d}.npz"
        _add_file(self.folder / name, content.getvalue())
