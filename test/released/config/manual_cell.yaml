/**:
  ros__parameters:
    joints: [joint_1, joint_2, joint_3, joint_4, joint_5, joint_6]
    rate: 100
    margin: 0.02
    servo: {time_constant: 0.08, delay: 0.03}
    obstacles:
      table: {type: plane, position: [0, 0, 0], normal: [0, 0, 1]}
      post: {type: cylinder, position: [0.6, 0.3, 0.5], radius: 0.05, length: 1.0}
