# arm.yaml for position commands.
/**:
  ros__parameters:
    command_interface: position
    joints: [joint_1, joint_2, joint_3, joint_4, joint_5, joint_6]
    rate: 100.0
    margin: 0.02
    servo:
      time_constant: 0.05  # how far the position lags behind its command
      # Far more than DDS needs on a quiet machine, so that the demo also holds on a busy one.
      delay: 0.06
    limits:
      acceleration: [8.0, 8.0, 10.0, 15.0, 15.0, 20.0]
    obstacles:
      ball:
        type: sphere
        position: [0.55, 0.0, 0.2]
        radius: 0.15
      floor:
        type: plane
        position: [0.0, 0.0, 0.0]
        normal: [0.0, 0.0, 1.0]
