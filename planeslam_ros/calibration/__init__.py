"""What the rig really is: its mounts, clocks and scales, from the range sensor's own motion."""
