"""The file: a ZIP archive of `model.json` and NumPy arrays, written atomically."""

import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gplsiam._version import __version__
from gplsiam.data.sources.memory import MemorySource
from gplsiam.data.sources.source import Source
from gplsiam.errors import GPLSIAMError, warn
from gplsiam.storage.codec import Loader, Writer
from gplsiam.storage.migrations import MIGRATIONS, with_scores
from gplsiam.storage.privacy import private
from gplsiam.storage.record import Record, Statistics
from gplsiam.storage.supplying import supplied
from gplsiam.storage.vetting import vetted_reader, vetted_rows

FORMAT = "gplsiam-model"
FORMAT_VERSION = 4

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError)
_MALFORMED = (KeyError, IndexError, TypeError, ValueError, AttributeError)


def write(
    path: str | os.PathLike[str], record: Record, statistics: Statistics, source: Source | None
) -> None:
    """Write beside the target and then rename, so that a failure leaves any old file whole."""
    losses: list[str] = []
    record = private(record, losses, keeps_rows=source is not None)
    record = record.with_reader(vetted_reader(record.encoder.reader, losses))
    rows = vetted_rows(source, losses) if isinstance(source, MemorySource) else None
    writer = Writer()
    document = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "written_by": __version__,
        "fit": writer.encode(record),
        "statistics": writer.encode(statistics),
        "rows": writer.encode(rows),
    }
    target = Path(os.path.realpath(Path(path).expanduser()))
    draft = target.parent / f".{secrets.token_hex(8)}.gplsiam-draft"
    try:
        with open(draft, "xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr("model.json", json.dumps(document, allow_nan=False))
                for number, array in enumerate(writer.arrays):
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
    if losses:
        warn(" ".join(dict.fromkeys(losses)))


def read(
    path: str | os.PathLike[str], scope: Mapping[str, Any], trusted: bool
) -> tuple[Record, Statistics, Source | None]:
    """Read a file of this or an earlier version. `scope` has what the file only names."""
    with open(Path(path).expanduser(), "rb") as file:
        if file.read(2) != b"PK":
            raise GPLSIAMError(f"{path} is not a saved gplsiam model.")
        try:
            with zipfile.ZipFile(file) as archive:
                document = _document(archive, path)

                def array(number: int) -> Any:
                    with archive.open(f"arrays/{number}.npy") as member:
                        return np.lib.format.read_array(member, allow_pickle=False)

                decode = Loader(array, trusted).decode
                record, rows = decode(document["fit"]), decode(document["rows"])
                record = with_scores(supplied(record, scope, trusted), rows)
                return record, decode(document["statistics"]), rows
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
