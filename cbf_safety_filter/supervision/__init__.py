"""What stands between a network and `SafetyFilter`: inputs that are late, partial or wrong.

Nothing here imports ROS or reads a clock. `now` is always steady time and `t` the filter's, in s.
"""
