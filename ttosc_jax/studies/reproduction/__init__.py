"""The figures and claims of the paper's section V."""
