command_interface: effort
joints: [slider]
passive_joints: [pole]
bands:
  upright: {joint: pole, center: 3.141592653589793, half_width: 0.5235987755982988}
