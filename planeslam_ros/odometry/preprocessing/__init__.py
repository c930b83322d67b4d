"""What is mended in an observation before it is tracked: its beams' times, and the robot's own parts."""
