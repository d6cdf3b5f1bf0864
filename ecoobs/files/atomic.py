"""Writing files so that they are either all whole or all as they were."""

import contextlib
import contextvars
import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ecoobs.errors import ArgumentError, EcoobsError, listing

_UNCHANGED = " No file was changed."


class _Draft(NamedTuple):
    """A file that waits to replace `target`, which the user calls `name`."""

    path: Path
    target: Path
    name: str


_waiting = contextvars.ContextVar[list[_Draft] | None]("drafts", default=None)


def destination(path: str | os.PathLike[str]) -> Path:
    """Give the file that `replacing` writes: ``~``, links and ``..`` are resolved."""
    return Path(os.path.realpath(os.path.expanduser(path)))


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a draft to write, with the same suffix, which takes the place of `path` on success."""
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"Give the path of a file to write, not {path!r}.")
    target = destination(path)
    if os.path.exists(target) and not os.path.isfile(target):
        raise ArgumentError(f"Cannot write {os.fspath(path)}: it is a folder or a device.")
    draft = _Draft(_beside(target), target, os.fspath(path))
    with together() as drafts, _writing(draft.name):
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            yield draft.path
        except BaseException:
            _remove(draft.path)
            raise
        drafts.append(draft)


@contextlib.contextmanager
def together() -> Iterator[list[_Draft]]:
    """Hold back each `replacing` in the block, so that all their files are replaced or none."""
    if (drafts := _waiting.get()) is not None:
        yield drafts
        return
    drafts = []
    token = _waiting.set(drafts)
    try:
        yield drafts
        _replace(drafts)
    finally:
        _waiting.reset(token)
        for draft in drafts:
            _remove(draft.path)


def _replace(drafts: list[_Draft]) -> None:
    """Move drafts into place. If one fails, as over an open file on Windows, undo the others."""
    copies: dict[_Draft, Path] = {}
    done: list[_Draft] = []
    try:
        for draft in drafts:
            with _writing(draft.name):
                if draft.target.is_file():
                    shutil.copymode(draft.target, draft.path)
                    if draft is not drafts[-1]:
                        copies[draft] = _beside(draft.target)
                        shutil.copy2(draft.target, copies[draft])
                os.replace(draft.path, draft.target)
                done.append(draft)
    except BaseException as error:
        stuck = []
        for draft in reversed(done):
            copy = copies.pop(draft, None)
            try:
                os.replace(copy, draft.target) if copy else draft.target.unlink()
            except OSError:
                stuck.append(draft.name + (f" (the old one is {copy})" if copy else ""))
        if stuck and isinstance(error, EcoobsError):
            fact = str(error).removesuffix(_UNCHANGED)
            raise EcoobsError(f"{fact} Only {listing(stuck)} was written anew.") from None
        raise
    finally:
        for copy in copies.values():
            _remove(copy)


@contextlib.contextmanager
def _writing(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise EcoobsError(
            f"Cannot write {name}: {error.strerror or error}. Close it if it is open in another "
            f"program, or choose another place.{_UNCHANGED}"
        ) from None


def _beside(target: Path) -> Path:
    return target.with_name(f".{secrets.token_hex(4)}{target.suffix}")


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):  # Windows deletes no file that is read-only
        path.chmod(stat.S_IREAD | stat.S_IWRITE)
    with contextlib.suppress(OSError):
        path.unlink()
