"""Run folders, and the jobs that fill and read them."""
