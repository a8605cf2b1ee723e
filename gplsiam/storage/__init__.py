"""Save and load fitted models."""

from gplsiam.storage.archive import read, write

__all__ = ["read", "write"]
