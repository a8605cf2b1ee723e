"""Text to frozen specifications. Nothing here sees a row."""
