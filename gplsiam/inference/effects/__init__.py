"""Effects: weighted means, over rows, of the difference or ratio between two predictions."""
