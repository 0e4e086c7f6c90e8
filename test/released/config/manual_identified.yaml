joints: [joint_1, joint_2, joint_3, joint_4, joint_5, joint_6]
servo:
  delay: 0.0564
  gain: [97.6, 97.6, 41.2, 4.17, 4.17, 1.61]
  rotor_inertia: [0.8, 0.8, 0.4, 0.08, 0.08, 0.04]
  gravity_compensated: true
