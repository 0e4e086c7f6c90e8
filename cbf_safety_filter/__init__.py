"""A control barrier function safety filter for robot arms. Importing it loads no ROS."""
