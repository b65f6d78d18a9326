"""Read text however it was saved, and write files so that none is left half overwritten."""

import codecs
import contextlib
import gzip
import io
import os
import re
import shutil
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from .errors import InputError
from .types import FilePath

MOST_BYTES = 4_000_000_000  # after unpacking; the human transcriptome has about 10^9
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# How files begin that are no text: zip and xlsx, xls, bzip2, xz, PDF and RTF.
_FOREIGN = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"BZh9", b"\xfd7zXZ", b"%PDF", b"{\\rtf")


def path_of(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or not str(path):
        raise InputError(f"A file is given by its path, not by {path!r}.")
    return Path(path).expanduser()


def read_text(path: FilePath) -> str:
    """The file's text with plain line ends, from gzip or not, in any usual encoding."""
    try:
        with path_of(path).open("rb") as stream:
            data = _limited(stream, path)
        if data.startswith(b"\x1f\x8b"):
            data = _limited(gzip.GzipFile(fileobj=io.BytesIO(data)), path)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(
            f"{path}: the gzip data is damaged or cut short. Download or pack it again."
        ) from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    text = "\0" if data.startswith(_FOREIGN) else _decoded(data).rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path} is not plain text. Unpack it, or save it as text or CSV.")
    if not text.isascii():
        text = re.sub("[\ufeff\u200b]", "", re.sub("[\x85\u2028\u2029]", "\n", text)).replace("\xa0", " ")
    return re.sub(r"\r+\n|\r", "\n", text)


def _limited(stream: io.BufferedIOBase, path: FilePath) -> bytes:
    data = bytearray()
    while piece := stream.read(1 << 24):
        data += piece
        if len(data) > MOST_BYTES:
            raise InputError(
                f"{path} holds over {MOST_BYTES / 1e9:g} GB of text. Split it into smaller files."
            )
    return bytes(data)


def _decoded(data: bytes) -> str:
    """The text, or a NUL if no encoding fits. UTF-16 with no byte-order mark shows by its zero bytes."""
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if not encodings and max(even, odd) > len(data[:2000]) / 4:
        encodings = ["utf-16-be" if even > odd else "utf-16-le"]
    for encoding in encodings or ["utf-8", "cp1252", "latin-1"]:
        with contextlib.suppress(UnicodeDecodeError):
            return data.decode(encoding)
    return "\0"


def check_output(path: FilePath, *inputs: FilePath | None) -> Path:
    """The path of an output, checked before a long run: it can be written, and is none of the `inputs`."""
    target = path_of(path)
    if target.is_dir() or not target.parent.is_dir():
        fault = "it is a folder" if target.is_dir() else f"there is no folder {target.parent}"
        raise InputError(f"{path} cannot be written: {fault}. Choose another path.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise InputError(f"{path} cannot be written: permission is denied. Choose another path.")
    if target.is_file() and any(each and os.path.isfile(each) and target.samefile(each) for each in inputs):
        raise InputError(f"{path} is also an input, and would be lost. Choose another path.")
    return target


def is_stream(path: Path) -> bool:
    """Whether `path` is a pipe or a device. /dev/stdout is one even when it leads to a file."""
    return path.exists() and (not path.is_file() or str(path).startswith(("/dev/std", "/dev/fd/", "/proc/")))


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[IO[bytes]]:
    """A binary stream whose content takes the place of `path` only once it is complete."""
    target = check_output(path)
    draft = None
    try:
        if is_stream(target):
            with target.open("ab") as stream:
                yield stream
            return
        target = target.resolve()
        draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. It is left as it was.") from None
    finally:
        if draft:
            draft.unlink(missing_ok=True)
