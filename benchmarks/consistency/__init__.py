"""What must hold for every model."""
