"""The notes under a summary."""
