"""What the commands share: flags made from the config, and errors without tracebacks."""
