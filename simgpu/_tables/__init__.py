"""`analyse_table`: a table with its result beside each row. Internal; see docs/tables.md."""
