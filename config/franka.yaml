# A starting point for a Franka FR3 behind franka_ros2. NOT RUN ON HARDWARE: the values come from
# the driver's source. Copy this file, and follow docs/real-arms.md.
#
# The URDF comes from the driver's robot_description topic. Launch the filter with
# joint_states_topic:=franka/joint_states, because /joint_states is a 30 Hz copy. The driver
# configures no forward velocity controller, so add one with these joints.
/**:
  ros__parameters:
    # panda_joint1 to panda_joint7 on a Panda. With an arm_prefix, add it to each name.
    joints: [fr3_joint1, fr3_joint2, fr3_joint3, fr3_joint4, fr3_joint5, fr3_joint6, fr3_joint7]
    rate: 1000.0
    margin: 0.05
    # Guesses. Replace this section with the output of `cbf-safety-filter identify`.
    servo:
      delay: 0.03
      time_constant: 0.15
    limits:
      velocity: 0.5  # slow, for commissioning; delete it to use the URDF's limits
      # The robot aborts if its acceleration changes by 5 rad/s^2 from one millisecond to the next.
      # Under jitter, three commands may fall into one of its cycles and none into the next.
      acceleration: 1.6
      jerk: 500.0
    obstacles:
      # The surface that the arm stands on. Add the rest of your cell.
      table:
        type: plane
        position: [0.0, 0.0, 0.0]
        normal: [0.0, 0.0, 1.0]
