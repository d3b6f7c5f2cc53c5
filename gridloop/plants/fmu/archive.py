"""The zip file of an FMU: its description, its library for this machine, and unpacking."""

import lzma
import shutil
import stat
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from gridloop.core.errors import InputError, listing
from gridloop.core.text import printable
from gridloop.plants.fmu.description import Description, parse_description

MOST_BYTES = 1 << 30
_MOST_UNPACKED_BYTES = 4 << 30
_MOST_XML_BYTES = 256 << 20
_XML = "modelDescription.xml"
_LIBRARY_SUFFIXES = (".so", ".dll", ".dylib")
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    NotImplementedError,  # an unknown compression
    RuntimeError,  # a password
    ValueError,
)


def read_description(path: Path) -> Description:
    """Return what the FMU says of itself, or raise `InputError`. None of its code runs."""
    with _opened(path) as archive:
        members = _members(archive)
        if _XML not in members:
            raise InputError(_without_description(list(members)))
        if members[_XML].file_size > _MOST_XML_BYTES:
            raise InputError(f"has a {_XML} of over {_MOST_XML_BYTES >> 20} MB")
        return parse_description(archive.read(members[_XML]))


def unpack(path: Path, description: Description, folder: Path) -> Path:
    """Unpack what the FMU needs to run here, and return its library, or raise `InputError`."""
    with _opened(path) as archive:
        members = _members(archive)
        library = _library(list(members), description)
        needed = {
            name: member
            for name, member in members.items()
            if name == _XML or name.startswith(("binaries/", "resources/"))
        }
        size = sum(member.file_size for member in needed.values())
        if size > _MOST_UNPACKED_BYTES:
            limit = _MOST_UNPACKED_BYTES >> 20
            raise InputError(f"unpacks to {size >> 20} MB, and the limit is {limit} MB")
        (folder / "resources").mkdir()
        for name, member in needed.items():
            _extract(archive, member, folder / name)
    return folder / library


@contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    """Open the zip file. The message of an `InputError` in the block is put after its path."""
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except InputError as error:
        raise InputError(printable(f"{path} {error}")) from None
    except _DAMAGE as error:
        problem = f"{path} is not an FMU, or is damaged: it cannot be read as a zip file ({error})"
        raise InputError(printable(problem)) from None
    except OSError as error:
        raise InputError(f"cannot unpack {path}: {error.strerror or error}") from None


def _members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """Return the files by their paths, which some tools write with backslashes or after `./`."""
    members = {}
    for member in archive.infolist():
        name = member.filename.replace("\\", "/")
        path = PurePosixPath(name)
        if path.is_absolute() or ".." in path.parts or ":" in name:
            raise InputError(f"holds the path '{member.filename}', which leads out of the FMU")
        if not name.endswith("/"):
            members[str(path)] = member
    return members


def _extract(archive: zipfile.ZipFile, member: zipfile.ZipInfo, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with archive.open(member) as source, path.open("wb") as copy:
        shutil.copyfileobj(source, copy)
    if (member.external_attr >> 16) & stat.S_IXUSR:  # some FMUs start a program that they hold
        path.chmod(stat.S_IRWXU)


def _without_description(names: list[str]) -> str:
    for name in names:
        if name.endswith(f"/{_XML}"):
            return f"has its description in {name}. Zip the content of that folder, not the folder."
    return f"is not an FMU: it holds no {_XML}"


def _library(names: list[str], description: Description) -> str:
    """Return the path of the library for this machine."""
    import fmpy

    # FMI 2 has its own names for the platforms, and has adopted those of FMI 3 for newer ones.
    own = [fmpy.platform_tuple, *([fmpy.platform] if description.version == 2 else [])]
    file = description.identifier + fmpy.sharedLibraryExtension
    for platform in own:
        if (library := f"binaries/{platform}/{file}") in names:
            return library
    paths = [PurePosixPath(name) for name in names if name.startswith("binaries/")]
    platforms = sorted({path.parts[1] for path in paths if path.suffix in _LIBRARY_SUFFIXES})
    remedy = f"Export it for {own[-1]}"
    if any(name.startswith("sources/") and name.endswith(".c") for name in names):
        remedy += ", or compile its sources with: fmpy compile FILE"
        if not platforms:
            raise InputError(f"holds only source code, and no library. {remedy}")
    if not platforms or set(own) & set(platforms):
        raise InputError(f"lacks its library, binaries/{own[-1]}/{file}. {remedy}")
    raise InputError(f"is built for {listing(platforms)}, but this platform is {own[-1]}. {remedy}")
