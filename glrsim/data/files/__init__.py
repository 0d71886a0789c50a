"""Text files and workbooks as tables, in the ways that people save them."""
