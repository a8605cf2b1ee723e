"""The algorithm as Silva and Paula published it (arXiv:2605.21641)."""
