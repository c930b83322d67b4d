"""IMU and wheels: conditioning, buffering and preintegration."""
