"""MoveIt's planning scenes as obstacles and attachments. Nothing here imports ROS."""
