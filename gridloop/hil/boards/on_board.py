"""The script that runs on a board. It is sent over SSH each time, and needs no installed package.

Its standard input holds a `Request` as a line of JSON, followed by `size` bytes of a zip archive.
All that it installs lies in `~/.local/share/gridloop`:

    agents/DIGEST/          a copy of the agent's part of gridloop
    packages/ABI/WHEEL/     an unpacked wheel
"""

import hashlib
import importlib
import json
import mmap
import os
import platform
import runpy
import shutil
import stat
import sys
import sysconfig
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Literal, NotRequired, TypedDict

SOURCES = (".py", ".c", ".h", ".ld")
"""The suffixes of gridloop's source code."""
ANSWER = "gridloop-answer:"
"""Marks the answer among whatever the user's shell prints."""
IMPORT_FAILED = "gridloop-import-failed:"
"""Marks the error of a package that was installed, but does not work."""
AGENTS_KEPT = 3

_SCRATCH_PREFIX = "gridloop-agent-"
_READ_SIZE = 1 << 20  # bytes


class _Request(TypedDict):
    size: NotRequired[int]
    """The archive's size in bytes. It is added when the request is sent."""


class ProbeRequest(_Request):
    """Asks for the `BoardFacts`."""

    action: Literal["probe"]
    agent: str
    """The digest of the agent's files."""


class InstallRequest(_Request):
    """Asks to install the archive's wheels, and its folder `agent` if it has one."""

    action: Literal["install"]
    agent: str
    paths: list[str]
    """The folders from which the agent imports."""
    imports: list[str]
    """The modules to import as a test."""


class LaunchRequest(_Request):
    """Asks to run the agent. The archive holds the user's code and plugins."""

    action: Literal["launch"]
    paths: list[str]


Request = ProbeRequest | InstallRequest | LaunchRequest


class UnpackedPackage(TypedDict):
    """A wheel that gridloop has unpacked on the board."""

    folder: str
    name: str
    version: str
    requires: list[str]


class BoardFacts(TypedDict):
    """What a board is and has."""

    python: str
    """Its version, such as `3.11.2`."""
    abi: str | None
    """Such as `cpython-311-aarch64-linux-gnu`."""
    machine: str
    """The architecture that the kernel reports."""
    libc: str
    """Such as `glibc 2.36`. Empty for any other C library."""
    ssh_connection: list[str]
    """As the board sees them: the testbed's address and port, and then its own."""
    installed: dict[str, str]
    """The version of each package that its Python already has."""
    requires: dict[str, list[str]]
    """What each of those packages requires."""
    private: list[str]
    """Those that were installed from a folder or a URL, and not from an index."""
    unpacked: list[UnpackedPackage]
    packages_folder: str
    """Where wheels are unpacked."""
    agent_folder: str
    """Where the requested agent lies, or will lie."""
    agent_intact: bool
    """Whether the files there have the requested digest."""


def digest(files: dict[str, Path]) -> str:
    """Return a short hash of the files' names and contents."""
    total = hashlib.sha256()
    for name, path in sorted(files.items()):
        content = same_line_ends(name, path.read_bytes())
        total.update(name.encode() + b"\0" + hashlib.sha256(content).digest())
    return total.hexdigest()[:16]


def same_line_ends(name: str, content: bytes) -> bytes:
    """Turn CRLF into LF in source code, where it means the same. Data stays as it is."""
    return content.replace(b"\r\n", b"\n") if name.endswith(SOURCES) else content


def files_under(folder: Path, root: Path) -> dict[str, Path]:
    """Return all files in a folder, except bytecode, by their paths relative to `root`."""
    return {
        path.relative_to(root).as_posix(): path
        for path in folder.rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }


def numpy_limit(name: str, extensions: Iterable[bytes | mmap.mmap]) -> list[str]:
    """Return `numpy<2` as a requirement if a package's extension modules were built for numpy 1.

    Those cannot load numpy 2, which their metadata seldom says. A module holds the name from which
    it imports numpy's C interface: under `numpy._core` if it was built for numpy 2.
    """
    if name == "numpy":
        return []
    old_names = (b"numpy.core._multiarray_umath", b"numpy.core.multiarray")
    for content in extensions:
        if content.find(b"_ARRAY_API") < 0:
            continue
        if content.find(b"numpy._core") >= 0:
            return []
        if any(content.find(old_name) >= 0 for old_name in old_names):
            return ["numpy<2"]
    return []


def _requirements(package: metadata.Distribution) -> list[str]:
    """Return what a package declares, and what its compiled modules need."""
    declared = package.requires or []
    # Debian empties many packages' lists. Others that do not name numpy need not be read.
    basic = [text for text in declared if "extra" not in text]
    if basic and not any("numpy" in text.lower() for text in declared):
        return declared
    return [*declared, *numpy_limit(package.name, _extensions(package))]


def _extensions(package: metadata.Distribution) -> Iterator[mmap.mmap]:
    """Yield the content of each compiled module. Debian's packages may have no list of files."""
    root = Path(str(package.locate_file("")))
    record = package.read_text("RECORD") or ""
    paths = [root / line.partition(",")[0] for line in record.splitlines() if ".so," in line]
    if not record:
        for top in (package.read_text("top_level.txt") or package.name).split():
            paths += [*root.glob(f"{top}.*so"), *(root / top).rglob("*.so")]
    for path in paths:
        with (
            suppress(OSError, ValueError),  # missing or empty
            path.open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
        ):
            yield content


def probe(request: ProbeRequest) -> BoardFacts:
    """Return the facts from which the testbed decides what to send."""
    agent = _agents() / request["agent"]
    try:
        libc = os.confstr("CS_GNU_LIBC_VERSION") or ""
    except (ValueError, OSError):
        libc = ""
    installed: dict[str, str] = {}
    requires: dict[str, list[str]] = {}
    private = []
    for package in metadata.distributions():
        name = package.name
        if name and name not in installed:  # the first on the path counts
            installed[name] = package.version
            requires[name] = _requirements(package)
            if package.read_text("direct_url.json"):
                private.append(name)
    unpacked = [
        UnpackedPackage(
            folder=str(folder),
            name=package.name,
            version=package.version,
            requires=_requirements(package),
        )
        for folder in _packages().glob("[!.]*")
        for package in metadata.distributions(path=[str(folder)])
    ]
    return BoardFacts(
        python=platform.python_version(),
        abi=sysconfig.get_config_var("SOABI"),
        machine=platform.machine(),
        libc=libc,
        ssh_connection=os.environ.get("SSH_CONNECTION", "").split(),
        installed=installed,
        requires=requires,
        private=private,
        unpacked=unpacked,
        packages_folder=str(_packages()),
        agent_folder=str(agent),
        agent_intact=digest(files_under(agent, agent)) == request["agent"],
    )


def install(request: InstallRequest) -> None:
    """Unpack an agent and wheels, each into a folder that appears complete or not at all."""
    _packages().mkdir(parents=True, exist_ok=True)
    _agents().mkdir(exist_ok=True)
    agent = _agents() / request["agent"]
    with tempfile.TemporaryDirectory(prefix=".new-", dir=_home()) as name:
        staging = Path(name)
        _receive_archive(request["size"], staging)
        for wheel in staging.glob("*.whl"):
            _unpack_wheel(wheel)
        if (staging / "agent").exists():
            shutil.rmtree(agent, ignore_errors=True)
            (staging / "agent").rename(agent)
    os.utime(agent)
    oldest_first = sorted(_agents().iterdir(), key=os.path.getmtime)
    for old in oldest_first[:-AGENTS_KEPT]:
        if old != agent:
            shutil.rmtree(old, ignore_errors=True)
    # This tests the installation and compiles it, which on a small board is too slow for a run.
    sys.path[:0] = request["paths"]
    try:
        for module in request["imports"]:
            importlib.import_module(module)
    except Exception as error:
        cause = str(error).strip().rpartition("\n")[2]
        sys.exit(f"{IMPORT_FAILED} {type(error).__name__}: {cause}")


def launch(request: LaunchRequest) -> None:
    """Run the agent in a scratch folder with the user's files.

    It runs in this very process, since an emulated Python cannot start itself again.
    """
    _remove_abandoned_scratch_folders()
    scratch = tempfile.mkdtemp(prefix=f"{_SCRATCH_PREFIX}{os.getpid()}-")
    try:
        _receive_archive(request["size"], Path(scratch))
        os.chdir(scratch)
        sys.path[:0] = [*request["paths"], str(Path(scratch, "plugins"))]
        sys.argv[1:] = [scratch]
        runpy.run_module("gridloop.hil.agent", run_name="__main__")
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _home() -> Path:
    return Path.home() / ".local/share/gridloop"


def _agents() -> Path:
    return _home() / "agents"


def _packages() -> Path:
    return _home() / "packages" / str(sysconfig.get_config_var("SOABI"))


def _unpack_wheel(wheel: Path) -> None:
    """Unpack a wheel beside itself, and then move the folder among the packages."""
    folder = wheel.with_name(wheel.stem)
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder)
    for library in folder.glob("*.data/p*lib"):  # purelib and platlib
        shutil.copytree(library, folder, dirs_exist_ok=True)
    if not (_packages() / folder.name).exists():
        folder.rename(_packages() / folder.name)


def _remove_abandoned_scratch_folders() -> None:
    """Remove those whose agent no longer exists, as after a loss of power."""
    for folder in Path(tempfile.gettempdir()).glob(f"{_SCRATCH_PREFIX}*-*"):
        process_id = folder.name.removeprefix(_SCRATCH_PREFIX).partition("-")[0]
        if not Path("/proc", process_id).exists():
            shutil.rmtree(folder, ignore_errors=True)


def _read_input(most: int) -> bytes:
    """Read from standard input without a buffer, since the agent reads on from there."""
    data = os.read(0, most)
    if not data:
        sys.exit("the connection ended")
    return data


def _receive_archive(size: int, folder: Path) -> None:
    with tempfile.TemporaryFile(dir=folder) as file:
        while file.tell() < size:
            file.write(_read_input(min(size - file.tell(), _READ_SIZE)))
        with zipfile.ZipFile(file) as archive:
            for entry in archive.infolist():
                path = Path(archive.extract(entry, folder))
                mode = entry.external_attr >> 16
                path.chmod(0o755 if mode & stat.S_IXUSR else 0o644)


def main() -> None:
    """Read one request, and carry it out."""
    line = b""
    while not line.endswith(b"\n"):
        line += _read_input(1)
    request: Request = json.loads(line)
    if request["action"] == "launch":
        launch(request)
    elif request["action"] == "probe":
        print(f"\n{ANSWER}{json.dumps(probe(request))}")
    else:
        install(request)
        print(f"\n{ANSWER}null")


if __name__ == "__main__":
    main()
