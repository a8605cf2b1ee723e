"""Model terms: each builds its own block of the model matrix and its penalty."""
