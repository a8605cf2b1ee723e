"""What follows from a Cox model: survival curves, residuals and checks."""
