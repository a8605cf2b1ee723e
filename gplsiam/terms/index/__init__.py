"""`si(a, b, ...)`: a curve of an estimated index."""
