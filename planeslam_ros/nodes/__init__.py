"""The ROS 2 hosts: one thin rclpy shell a stage."""
