"""The C files. The build runs this module by itself, so it imports nothing of the package."""

import zlib
from pathlib import Path

FILES = sorted(Path(__file__).parent.glob("*.[ch]"))


def checksum() -> int:
    """Return a number that changes with any of the files."""
    return zlib.crc32(b"".join(path.read_bytes() for path in FILES))
