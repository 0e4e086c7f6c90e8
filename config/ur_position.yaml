# A starting point for a Universal Robots arm under forward_position_controller.
# NOT RUN ON HARDWARE: the values come from the driver's source. Copy this file, and follow
# docs/real-arms.md.
#
# The URDF comes from the driver's robot_description topic.
/**:
  ros__parameters:
    command_interface: position
    # The order of forward_position_controller. With a tf_prefix, add it to joints and links.
    joints:
      - shoulder_pan_joint
      - shoulder_lift_joint
      - elbow_joint
      - wrist_1_joint
      - wrist_2_joint
      - wrist_3_joint
    rate: 500.0  # the e-Series; 125.0 for a CB3 arm (UR3, UR5, UR10)
    margin: 0.05
    # Guesses. Replace this section with the output of `cbf-safety-filter identify`.
    servo:
      delay: 0.04
      time_constant: 0.06  # twice the 0.03 s that the driver gives servoj to look ahead
    limits:
      velocity: 0.5  # slow, for commissioning; delete it to use the URDF's limits
      acceleration: 5.0  # as in ur_moveit_config; the maker publishes no limit
    obstacles:
      # The surface that the arm stands on. Add the rest of your cell. The upper arm's housing is
      # always close to it, so the filter lowers that link's margin from it, and warns.
      table:
        type: plane
        position: [0.0, 0.0, 0.0]
        normal: [0.0, 0.0, 1.0]
        allowed_links: [shoulder_link]  # it only turns about the vertical, close above the table
