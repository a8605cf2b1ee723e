"""Models of the noise, its correlation and its scale, fitted in turn with the mean."""
