"""The file: a ZIP archive of `model.json` and NumPy arrays, written atomically."""

import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gplsiam._version import __version__
from gplsiam.errors import GPLSIAMError
from gplsiam.record import Record, Statistics
from gplsiam.sources.base import Source
from gplsiam.storage.codec import Decoder, Encoder

FORMAT, FORMAT_VERSION = "gplsiam-model", 1

# For each older version, a function that takes its document to the next version. Renaming a stored
# class or field needs a new version, an entry here, and a file of the old version among the tests.
MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError)
_MALFORMED = (KeyError, IndexError, TypeError, ValueError, AttributeError)


def write(
    path: str | os.PathLike[str], record: Record, statistics: Statistics, source: Source | None
) -> None:
    """Write beside the target and then rename, so that a failure leaves any old file whole."""
    encoder = Encoder()
    document = {"format": FORMAT, "version": FORMAT_VERSION, "written_by": __version__}
    document["model"] = encoder.encode((record, statistics, source))
    target = Path(os.path.realpath(Path(path).expanduser()))
    draft = target.parent / f".{secrets.token_hex(8)}.gplsiam-draft"
    try:
        with open(draft, "xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr("model.json", json.dumps(document, allow_nan=False))
                for number, array in enumerate(encoder.arrays):
                    with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        if draft.exists():
            draft.unlink()


def read(
    path: str | os.PathLike[str], scope: Mapping[str, Any]
) -> tuple[Record, Statistics, Source | None]:
    """Read a file of this or an earlier version."""
    with open(Path(path).expanduser(), "rb") as file:
        if file.read(2) != b"PK":
            raise GPLSIAMError(f"{path} is not a saved gplsiam model.")
        try:
            with zipfile.ZipFile(file) as archive:
                document = _document(archive, path)

                def array(number: int) -> Any:
                    with archive.open(f"arrays/{number}.npy") as member:
                        return np.lib.format.read_array(member, allow_pickle=False)

                record, statistics, source = Decoder(array, scope).decode(document["model"])
                return record, statistics, source
        except GPLSIAMError:
            raise
        except (*_DAMAGE, *_MALFORMED, OSError) as error:
            raise GPLSIAMError(
                f"{path} is truncated or damaged ({error}). Save it again."
            ) from None


def _document(archive: zipfile.ZipFile, path: object) -> dict[str, Any]:
    document = json.loads(archive.read("model.json")) if "model.json" in archive.namelist() else {}
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise GPLSIAMError(f"{path} is not a saved gplsiam model.")
    if document["version"] > FORMAT_VERSION:
        raise GPLSIAMError(
            f"{path} has format version {document['version']}, from a newer gplsiam; this one "
            f"reads up to version {FORMAT_VERSION}. Upgrade gplsiam."
        )
    for version in range(document["version"], FORMAT_VERSION):
        document = MIGRATIONS[version](document)
    return document
