"""What several simulators use."""
