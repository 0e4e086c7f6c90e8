<?xml version="1.0"?>
<!-- A six-axis industrial arm of 29 kg with a spherical wrist and 1.1 m of reach.
     At zero the upper arm is vertical and the forearm points along x. -->
<robot name="arm">
  <material name="orange"><color rgba="0.93 0.47 0.13 1"/></material>
  <material name="grey"><color rgba="0.3 0.32 0.35 1"/></material>

  <link name="base_link">
    <visual>
      <origin xyz="0 0 0.08"/>
      <geometry><cylinder radius="0.11" length="0.16"/></geometry>
      <material name="grey"/>
    </visual>
    <collision>
      <origin xyz="0 0 0.08"/>
      <geometry><cylinder radius="0.11" length="0.16"/></geometry>
    </collision>
  </link>

  <joint name="joint_1" type="revolute">
    <parent link="base_link"/>
    <child link="link_1"/>
    <origin xyz="0 0 0.16"/>
    <axis xyz="0 0 1"/>
    <limit lower="-2.95" upper="2.95" effort="200" velocity="2.6"/>
  </joint>
  <link name="link_1">
    <inertial>
      <origin xyz="0 0 0.16"/>
      <mass value="7"/>
      <inertia ixx="0.062" iyy="0.062" izz="0.026" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual>
      <origin xyz="0 0 0.12"/>
      <geometry><cylinder radius="0.085" length="0.24"/></geometry>
      <material name="orange"/>
    </visual>
    <collision>
      <origin xyz="0 0 0.12"/>
      <geometry><cylinder radius="0.085" length="0.24"/></geometry>
    </collision>
    <visual>
      <origin xyz="0 0 0.24"/>
      <geometry><sphere radius="0.1"/></geometry>
      <material name="grey"/>
    </visual>
    <collision>
      <origin xyz="0 0 0.24"/>
      <geometry><sphere radius="0.1"/></geometry>
    </collision>
  </link>

  <joint name="joint_2" type="revolute">
    <parent link="link_1"/>
    <child link="link_2"/>
    <origin xyz="0 0 0.24"/>
    <axis xyz="0 1 0"/>
    <limit lower="-1.7" upper="2.0" effort="200" velocity="2.6"/>
  </joint>
  <link name="link_2">
    <inertial>
      <origin xyz="0 0 0.2"/>
      <mass value="6"/>
      <inertia ixx="0.125" iyy="0.125" izz="0.012" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual>
      <origin xyz="0 0 0.225"/>
      <geometry><cylinder radius="0.06" length="0.45"/></geometry>
      <material name="orange"/>
    </visual>
    <collision>
      <origin xyz="0 0 0.225"/>
      <geometry><cylinder radius="0.06" length="0.45"/></geometry>
    </collision>
  </link>

  <joint name="joint_3" type="revolute">
    <parent link="link_2"/>
    <child link="link_3"/>
    <origin xyz="0 0 0.45"/>
    <axis xyz="0 1 0"/>
    <limit lower="-2.6" upper="1.1" effort="100" velocity="3.0"/>
  </joint>
  <link name="link_3">
    <inertial>
      <origin xyz="0.06 0 0"/>
      <mass value="3.5"/>
      <inertia ixx="0.007" iyy="0.023" izz="0.023" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual>
      <origin xyz="0 0 0"/>
      <geometry><sphere radius="0.075"/></geometry>
      <material name="grey"/>
    </visual>
    <collision>
      <origin xyz="0 0 0"/>
      <geometry><sphere radius="0.075"/></geometry>
    </collision>
    <visual>
      <origin xyz="0.11 0 0" rpy="0 1.570796 0"/>
      <geometry><cylinder radius="0.055" length="0.22"/></geometry>
      <material name="orange"/>
    </visual>
    <collision>
      <origin xyz="0.11 0 0" rpy="0 1.570796 0"/>
      <geometry><cylinder radius="0.055" length="0.22"/></geometry>
    </collision>
  </link>

  <joint name="joint_4" type="revolute">
    <parent link="link_3"/>
    <child link="link_4"/>
    <origin xyz="0.22 0 0"/>
    <axis xyz="1 0 0"/>
    <limit lower="-3.2" upper="3.2" effort="25" velocity="4.0"/>
  </joint>
  <link name="link_4">
    <inertial>
      <origin xyz="0.1 0 0"/>
      <mass value="2"/>
      <inertia ixx="0.0019" iyy="0.008" izz="0.008" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual>
      <origin xyz="0.095 0 0" rpy="0 1.570796 0"/>
      <geometry><cylinder radius="0.042" length="0.19"/></geometry>
      <material name="orange"/>
    </visual>
    <collision>
      <origin xyz="0.095 0 0" rpy="0 1.570796 0"/>
      <geometry><cylinder radius="0.042" length="0.19"/></geometry>
    </collision>
  </link>

  <joint name="joint_5" type="revolute">
    <parent link="link_4"/>
    <child link="link_5"/>
    <origin xyz="0.22 0 0"/>
    <axis xyz="0 1 0"/>
    <limit lower="-2.0" upper="2.0" effort="25" velocity="4.0"/>
  </joint>
  <link name="link_5">
    <inertial>
      <origin xyz="0.03 0 0"/>
      <mass value="1"/>
      <inertia ixx="0.0009" iyy="0.0019" izz="0.0019" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual>
      <origin xyz="0 0 0"/>
      <geometry><sphere radius="0.05"/></geometry>
      <material name="grey"/>
    </visual>
    <collision>
      <origin xyz="0 0 0"/>
      <geometry><sphere radius="0.05"/></geometry>
    </collision>
    <visual>
      <origin xyz="0.06 0 0" rpy="0 1.570796 0"/>
      <geometry><cylinder radius="0.035" length="0.12"/></geometry>
      <material name="orange"/>
    </visual>
    <collision>
      <origin xyz="0.06 0 0" rpy="0 1.570796 0"/>
      <geometry><cylinder radius="0.035" length="0.12"/></geometry>
    </collision>
  </link>

  <joint name="joint_6" type="revolute">
    <parent link="link_5"/>
    <child link="link_6"/>
    <origin xyz="0.12 0 0"/>
    <axis xyz="1 0 0"/>
    <limit lower="-6.2" upper="6.2" effort="12" velocity="5.0"/>
  </joint>
  <link name="link_6">
    <inertial>
      <origin xyz="0.04 0 0"/>
      <mass value="0.5"/>
      <inertia ixx="0.00015" iyy="0.0005" izz="0.0005" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual>
      <origin xyz="0.05 0 0" rpy="0 1.570796 0"/>
      <geometry><cylinder radius="0.022" length="0.1"/></geometry>
      <material name="grey"/>
    </visual>
    <collision>
      <origin xyz="0.05 0 0" rpy="0 1.570796 0"/>
      <geometry><cylinder radius="0.022" length="0.1"/></geometry>
    </collision>
  </link>

  <joint name="link_6_to_tool0" type="fixed">
    <parent link="link_6"/>
    <child link="tool0"/>
    <origin xyz="0.1 0 0" rpy="0 1.570796 0"/>
  </joint>
  <link name="tool0"/>

  <ros2_control name="arm" type="system">
    <hardware>
      <plugin>mock_components/GenericSystem</plugin>
      <param name="calculate_dynamics">true</param>
    </hardware>
    <joint name="joint_1">
      <command_interface name="position"/>
      <command_interface name="velocity"/>
      <state_interface name="position"><param name="initial_value">-0.75</param></state_interface>
      <state_interface name="velocity"/>
    </joint>
    <joint name="joint_2">
      <command_interface name="position"/>
      <command_interface name="velocity"/>
      <state_interface name="position"><param name="initial_value">0.65</param></state_interface>
      <state_interface name="velocity"/>
    </joint>
    <joint name="joint_3">
      <command_interface name="position"/>
      <command_interface name="velocity"/>
      <state_interface name="position"><param name="initial_value">-0.1</param></state_interface>
      <state_interface name="velocity"/>
    </joint>
    <joint name="joint_4">
      <command_interface name="position"/>
      <command_interface name="velocity"/>
      <state_interface name="position"><param name="initial_value">0.0</param></state_interface>
      <state_interface name="velocity"/>
    </joint>
    <joint name="joint_5">
      <command_interface name="position"/>
      <command_interface name="velocity"/>
      <state_interface name="position"><param name="initial_value">1.0</param></state_interface>
      <state_interface name="velocity"/>
    </joint>
    <joint name="joint_6">
      <command_interface name="position"/>
      <command_interface name="velocity"/>
      <state_interface name="position"><param name="initial_value">0.0</param></state_interface>
      <state_interface name="velocity"/>
    </joint>
  </ros2_control>
</robot>
