"""Turn a planner's joint trajectory into nominal velocities, without ROS."""
