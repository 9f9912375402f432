"""What every part needs: errors, safe files, progress and JAX's settings."""
