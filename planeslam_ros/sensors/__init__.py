"""What sensors measure, and how their ROS messages are decoded."""
