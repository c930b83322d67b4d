"""What the nodes give the robot: `odom`, the pose in `map`, the maps and their services, and RViz's markers."""
