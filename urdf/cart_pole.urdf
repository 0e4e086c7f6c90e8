<?xml version="1.0"?>
<!-- The paper's cart-pole: a 1 kg cart on an endless rail along x, and 0.2 kg on a 0.5 m pole.
     The pole hangs at 0 and is upright at pi. Only the slider has an actuator. -->
<robot name="cart_pole">
  <material name="steel"><color rgba="0.55 0.58 0.62 1"/></material>
  <material name="blue"><color rgba="0.16 0.38 0.67 1"/></material>
  <material name="orange"><color rgba="0.93 0.52 0.13 1"/></material>

  <!-- An endless rail has no shape: one with ends would be something for the pole to avoid. -->
  <link name="rail"/>

  <!-- URDF has no endless prismatic joint, so these limits are beyond any run. -->
  <joint name="slider" type="prismatic">
    <parent link="rail"/>
    <child link="cart"/>
    <axis xyz="1 0 0"/>
    <limit lower="-1e9" upper="1e9" velocity="1e6" effort="100"/>
  </joint>

  <link name="cart">
    <inertial>
      <mass value="1.0"/>
      <inertia ixx="0.0017" ixy="0" ixz="0" iyy="0.0042" iyz="0" izz="0.0042"/>
    </inertial>
    <visual>
      <origin xyz="0 0.08 0"/>
      <geometry><box size="0.2 0.1 0.1"/></geometry>
      <material name="blue"/>
    </visual>
    <collision>
      <origin xyz="0 0.08 0"/>
      <geometry><box size="0.2 0.1 0.1"/></geometry>
    </collision>
  </link>

  <!-- The mass is at (x + 0.5 sin(theta), 0, -0.5 cos(theta)). -->
  <joint name="pole" type="continuous">
    <parent link="cart"/>
    <child link="pole_link"/>
    <axis xyz="0 -1 0"/>
  </joint>

  <link name="pole_link">
    <inertial>
      <origin xyz="0 0 -0.5"/>
      <mass value="0.2"/>
      <inertia ixx="0" ixy="0" ixz="0" iyy="0" iyz="0" izz="0"/>
    </inertial>
    <visual>
      <origin xyz="0 0 -0.25"/>
      <geometry><cylinder radius="0.008" length="0.5"/></geometry>
      <material name="steel"/>
    </visual>
    <visual>
      <origin xyz="0 0 -0.5"/>
      <geometry><sphere radius="0.025"/></geometry>
      <material name="orange"/>
    </visual>
    <collision>
      <origin xyz="0 0 -0.25"/>
      <geometry><cylinder radius="0.008" length="0.5"/></geometry>
    </collision>
    <collision>
      <origin xyz="0 0 -0.5"/>
      <geometry><sphere radius="0.025"/></geometry>
    </collision>
  </link>
</robot>
