"""From a table's rows to requests.

`columns` finds the time, cell and service, and `counts` any count. `wide` turns columns of series
into rows. `requests` converts the rows, and accounts for the bad ones. `file_cells` names
cells by their files.
"""
