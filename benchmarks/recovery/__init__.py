"""Whether the right index, or the right formula, is found."""
