"""ROS 1 and ROS 2 bags.

Messages are deserialised by rosbags. The files around them are read here, since rosbags refuses a bag that was cut
off, and unpacks whatever size a damaged one claims.
"""
