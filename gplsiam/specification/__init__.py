"""From what the user wrote to checked options and terms."""
