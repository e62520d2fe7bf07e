"""Tables as people save them, read and written back unchanged. Internal; see docs/tables.md."""
