"""Learn levels and contrasts, and turn a table into numeric columns under one row mask."""
