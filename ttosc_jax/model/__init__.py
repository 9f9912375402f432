"""The system model of the paper's section II. No solver, no I/O."""
