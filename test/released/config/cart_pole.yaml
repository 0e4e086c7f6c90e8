# The paper's cart-pole (urdf/cart_pole.urdf): force commands, and a pole kept near upright.
/**:
  ros__parameters:
    command_interface: effort
    joints: [slider]
    passive_joints: [pole]
    rate: 100.0
    servo:
      # Far more than DDS needs on a quiet machine, so that the pole also stays up on a busy one.
      delay: 0.04
    bands:
      # h = (pi/6)^2 - (theta - pi)^2
      upright:
        joint: pole
        center: 3.141592653589793
        half_width: 0.5235987755982988
