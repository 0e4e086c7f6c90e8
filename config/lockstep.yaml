# Laid over a robot's file: sim_robot waits for each command, and the filter goes by the states'
# stamps. A busy machine then gives a slower run, not a worse one. Never use this on a real robot.
/**:
  ros__parameters:
    lockstep: true
    use_sim_time: true
    nominal_timeout: 0.5
    state_timeout: 3.0
    watchdog_timeout: 3.0
    servo.takeover: 0.07  # as with the default timeout, since the robot waits for a slow filter
