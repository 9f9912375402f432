"""From a table to requests: which columns, which shape, and what a row counts."""
