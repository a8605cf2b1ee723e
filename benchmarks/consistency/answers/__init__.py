"""Every member under every kind of model, against the truth of a known process."""
