"""Simulated robots, nominal controllers and recorded runs. Imports no ROS."""
