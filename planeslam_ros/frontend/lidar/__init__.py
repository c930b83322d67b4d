"""The spinning lidar's front end."""
