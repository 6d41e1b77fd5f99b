"""`Auxiliary`: the filter that guides its particles towards the next row."""
