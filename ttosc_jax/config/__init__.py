"""Settings by section, and their checks. Plain Python, so bad input is refused before JAX loads."""
