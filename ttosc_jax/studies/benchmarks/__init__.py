"""The parts of `ttosc bench`, and the peers that they are measured against."""
