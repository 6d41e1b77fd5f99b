"""From a text file or a workbook to the cells of its table."""
