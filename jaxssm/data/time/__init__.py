"""Reading times: numbers, dates, weeks and elapsed times."""
