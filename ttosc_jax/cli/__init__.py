"""The commands: parse the flags, call the library, print."""
