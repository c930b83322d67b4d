"""Starting the nodes: what runs, the drivers, the launch files' actions, and replay. None of it imports rclpy."""
