"""The loss on rows that were held out."""
