/left/safety_filter:
  ros__parameters:
    joints: [left_1, left_2]
/right/safety_filter:
  ros__parameters:
    joints: [right_1, right_2]
/**:
  ros__parameters:
    obstacles:
      table: {type: plane, position: [0, 0, 0], normal: [0, 0, 1]}
