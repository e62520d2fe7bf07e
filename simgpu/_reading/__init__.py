"""Tables as people save them: text, workbooks, Parquet and data frames. Start at `read`."""
