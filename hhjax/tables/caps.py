"""The largest tables that are read. docs/fitting.md lists them for users."""

FILE_BYTES = 20_000_000
UNPACKED_BYTES = 100_000_000  # of an xlsx file
ROWS = 1_000_000
COLUMNS = 1_000
CELLS = 20_000_000
SHEETS = 100
ROWS_ABOVE_HEADER = 50
GROUPS = 200
SERIES_TIMES = 10_000
VISITS = 1_000  # to one household
