"""Front ends: each turns one kind of range measurement into an Observation."""
