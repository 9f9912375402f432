"""The commands: each parses its flags, calls the library and prints.

- For researchers: `train`, `evaluate`, `reproduce`, `scoreboard` and `bench`, one file a command.
- For operators, likewise: `describe`, `plan`, `export` and `control`.
- Shared: `flags` (settings as flags), `exits` (errors and Ctrl-C), `cluster` (several hosts).
"""
