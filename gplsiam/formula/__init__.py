"""Text to a frozen specification, and a data frame to numeric columns under one row mask."""
