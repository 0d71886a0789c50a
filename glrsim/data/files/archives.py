"""Takes one file out of a gzip or zip archive."""

import gzip
import io
import zipfile
import zlib
from pathlib import PurePosixPath

from glrsim.config.decoding import MEGABYTE
from glrsim.errors import InputError, listing

_DOCUMENT_MARKS = {"[Content_Types].xml", "mimetype"}  # workbooks are zip archives too


def unpack(content: bytes, name: str, limit: int) -> bytes:
    """The content as it is, if it is no archive."""
    try:
        if content.startswith(b"\x1f\x8b"):
            with gzip.GzipFile(fileobj=io.BytesIO(content)) as file:
                content = file.read(limit + 1)
        elif content.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                if _DOCUMENT_MARKS.isdisjoint(archive.namelist()):
                    with archive.open(_only_file(archive, name)) as member:
                        content = member.read(limit + 1)
    except (OSError, EOFError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error):
        message = "this file is damaged or password-protected. Get it again, or save the table as CSV."
        raise InputError(message, place=name) from None
    if len(content) > limit:
        raise InputError(
            f"unpacked, this is over {limit // MEGABYTE} MB, the limit for a data file.", place=name
        )
    return content


def _only_file(archive: zipfile.ZipFile, name: str) -> str:
    files = [
        each.filename
        for each in archive.infolist()
        if not each.is_dir() and not PurePosixPath(each.filename).name.startswith(".")  # as macOS adds
    ]
    if len(files) != 1:
        message = (
            f"the archive holds {len(files)} files ({listing(files, 4)}). Unpack it, and name one of them."
        )
        raise InputError(message, place=name)
    return files[0]
