"""Copies of the package at a git revision or in the work tree. The checkout is only read."""

import hashlib
import io
import os
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path

PARTS = ("fastrse", "cases")


class CompareError(Exception):
    """The comparison could not be made."""


def default_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fastrse-bench"


def git(repository: Path, *arguments: str) -> bytes:
    result = subprocess.run(["git", "-C", str(repository), *arguments], capture_output=True)
    if result.returncode:
        raise CompareError(f"git {arguments[0]}: {result.stderr.decode(errors='replace').strip()}")
    return result.stdout


def commit_of(repository: Path, revision: str) -> str:
    try:
        found = git(repository, "rev-parse", "--verify", "--end-of-options", f"{revision}^{{commit}}")
    except CompareError as error:
        raise CompareError(f"{revision!r} is not a revision of {repository} ({error})") from None
    return found.decode().strip()


def package_files(repository: Path, commit: str | None) -> dict[str, bytes]:
    """The package's files at `commit`, or for None those in the work tree that git does not ignore."""
    if commit is None:
        listing = git(
            repository, "ls-files", "-z", "--cached", "--others", "--exclude-standard", "--", *PARTS
        )
        names = [os.fsdecode(name) for name in listing.split(b"\0")]
        return {name: (repository / name).read_bytes() for name in names if (repository / name).is_file()}
    with tarfile.open(fileobj=io.BytesIO(git(repository, "archive", commit, "--", *PARTS))) as archive:
        return {entry.name: file.read() for entry in archive if (file := archive.extractfile(entry))}


def write_files(files: dict[str, bytes], folder: Path) -> None:
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def export(repository: Path, commit: str | None, cache: Path) -> Path:
    """A folder that holds the package, named after its content.

    Any edit thus gets a Numba cache of its own: Numba would miss one to a kernel in another file.
    """
    files, digest = package_files(repository, commit), hashlib.sha256()
    for name in sorted(files):
        digest.update(os.fsencode(name) + b"\0" + hashlib.sha256(files[name]).digest())
    folder = cache.resolve() / digest.hexdigest()[:16]
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(dir=folder.parent))
        try:
            write_files(files, scratch)
            scratch.rename(folder)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    return folder
