# A starting point for an SO-101, with Simulation/SO101/so101_new_calib.urdf of TheRobotStudio's
# SO-ARM100. NOT RUN ON HARDWARE. Copy this file, and follow docs/real-arms.md.
#
# Positions are in radians about the URDF's zero. LeRobot gives degrees, or a range of +-100, about
# the middle of the calibrated range: convert them, and compare a few poses with `check --picture`.
/**:
  ros__parameters:
    command_interface: position
    # The jaw, `gripper`, is commanded past the filter, which only follows where it is.
    joints: [shoulder_pan, shoulder_lift, elbow_flex, wrist_flex, wrist_roll]
    rate: 30.0  # that of your policy's loop
    margin: 0.02  # also covers the arm's backlash and sag
    # Guesses. Replace this section with the output of `cbf-safety-filter identify`.
    servo:
      delay: 0.05
      time_constant: 0.1
    limits:
      velocity: 1.5  # slow, for commissioning; the URDF's 10 rad/s is no limit of the motors
      acceleration: 10.0
    obstacles:
      # The surface that the arm is clamped to. Add the rest of your cell.
      table:
        type: plane
        position: [0.0, 0.0, 0.0]
        normal: [0.0, 0.0, 1.0]
        allowed_links: [shoulder_link]  # it only turns about the vertical, close above the table
