"""The ROS 2 nodes, one file each. Every node holds a stage, and has no algorithm of its own."""
