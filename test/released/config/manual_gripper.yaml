/**:
  ros__parameters:
    joints: [shoulder_pan_joint, shoulder_lift_joint, elbow_joint, wrist_1_joint, wrist_2_joint, wrist_3_joint]
    rate: 125.0
    margin: 0.02
    servo:
      time_constant: 0.08
      delay: 0.03
    limits:
      velocity: 1.5
      acceleration: 5.0
    obstacles:
      floor: {type: plane, position: [0.0, 0.0, 0.0], normal: [0.0, 0.0, 1.0]}
      crate: {type: box, position: [0.5, -0.5, 0.15], size: [0.3, 0.2, 0.3], allowed_links: [gripper]}
    attachments:
      gripper: {link: tool0, type: capsule, position: [0.0, 0.0, 0.08], radius: 0.04, length: 0.08, mass: 0.9}
