"""The members of `GPLSIAMResults`, by topic. Each checks its arguments and calls `inference`."""
