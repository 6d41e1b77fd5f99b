"""What the samplers return."""
