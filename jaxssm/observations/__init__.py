"""What the columns of data show, and the rows that compiled code reads."""
