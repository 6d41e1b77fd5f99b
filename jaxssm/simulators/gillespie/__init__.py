"""`Gillespie`: exact simulation, event by event."""
