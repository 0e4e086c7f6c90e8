"""The ROS 2 nodes: messages in, arrays out. The only place that imports ROS."""
