"""A network from a graph: `graphs` reads it, `paths` joins its nodes, and `sites` picks servers."""
