"""The ROS 2 nodes: messages in, arrays out. Elsewhere, only the demo imports ROS."""
