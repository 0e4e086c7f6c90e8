# What the manual of the last release names. Add to it at a release, and take nothing out.
# In `calls`, `?` marks an optional argument and `*` one that is given by keyword only.
calls:
  SafetyFilter.from_urdf: urdf_path parameters? package_dirs?
  SafetyFilter.step: position velocity nominal t
  SafetyFilter.stop: t position? velocity?
  SafetyFilter.reset: ''
  SafetyFilter.update: ''
  SafetyFilter.set_other_joints: positions
  SafetyFilter.add_barrier: barrier
  SafetyFilter.set_obstacle: name obstacle t? lifetime?
  SafetyFilter.remove_obstacle: name
  SafetyFilter.nearest: position
  SafetyFilter.capsules: position
  SafetyFilter.stopping_distance: ''
  laws.barrier_dynamics: terms *velocity *jacobian *jacobian_rate
  laws.barrier_terms: model barrier position velocity
  laws.bounded_energy_barrier: '*velocity *h *inertia_bound *alpha_e'
  laws.energy_barrier: '*velocity *h *inertia *alpha_e'
  laws.energy_barrier_rate: torque *velocity *jacobian *gravity *alpha_e *actuation?
  laws.energy_torque: nominal *velocity *h *jacobian *inertia *gravity *alpha_e *alpha *actuation?
  laws.energy_torque_bounded: nominal *velocity *h *jacobian *inertia_bound *gravity *alpha_e *alpha *actuation?
  laws.energy_torque_model_free: nominal *velocity *h *jacobian *inertia_bound *gravity_bound *alpha_e
    *alpha *actuation?
  laws.energy_velocity: nominal *velocity *h *jacobian *inertia *gravity *gain *alpha_e *alpha *actuation?
  laws.explicit_cbf_qp: nominal *h *drift *input_gain *alpha
  laws.kinematic_velocity: nominal *h *jacobian *alpha
  laws.rigid_body_terms: model position velocity actuation
  laws.tracking_velocity: '*task_jacobian *error *feedforward *gain'
  laws.underactuated_barrier: '*velocity *h *jacobian *jacobian_rate *inertia *alpha_e'
  laws.underactuated_torque: nominal *velocity *h *jacobian *jacobian_rate *terms *alpha_e *alpha
  laws.underactuated_torque_bounded: nominal *velocity *h *jacobian *coupling *bounds *alpha_e *alpha
  barriers.custom.EndEffectorSphere: robot link center radius
  nodes.filter_node.FilterNode: name defaults? default_urdf?
  nodes.runtime.run: node_factory *receive_over_udp?
  parameters.load_parameters: source node?
  tools.report.write_report: trace path title? notes?
  sim.trace.Trace.load: path
  sim.trace.Trace.save: path
  sim.trace.TraceRecorder.of: source
  sim.trace.TraceRecorder.add: t position velocity nominal result
  sim.trace.TraceRecorder.set_obstacle: name obstacle t
  sim.trace.TraceRecorder.finish: ''
  model.robot.Robot.frame_position: position link
  model.robot.Robot.frame_jacobian: position link
  model.robot.Robot.gravity: position
names: [SafetyFilterError, barriers.custom.Barrier, laws.BarrierBounds, laws.BarrierDynamics, laws.ClassK,
  laws.CouplingLostError, laws.RigidBodyTerms, laws.SingularActuationError]
result: [command, status, limiting, clearance, energy_barrier, correction, detail]
words:
  Status: [ok, limited, filtered, blocked, recovering, infeasible, invalid_nominal, invalid_state,
    solver_failed, internal_error, stopped, coupling_lost, effort_exhausted]
  supervision.faults.NodeStatus: [waiting_for_state, waiting_for_controller, state_stale, state_jump,
    nominal_silent, obstacle_unplaceable, obstacles_stale, stalled, shutting_down]
  trajectories.follower.Outcome: [succeeded, canceled, preempted, rejected, blocked_too_long, path_tolerance_violated,
    goal_tolerance_violated, state_lost, shut_down]
parameters:
  parameters.Parameters: [package_dirs, srdf, joints, rate, mode, alpha, alpha_e, margin, keep_direction,
    self_collision, shape_tolerance, servo.gain, servo.time_constant, servo.delay, servo.safety_factor,
    servo.gravity_compensated, servo.rotor_inertia, limits.velocity, limits.acceleration, limits.effort,
    limits.lower, limits.upper, limits.position_margin, inertia.use_bound, inertia.bound, obstacles.<name>.type,
    obstacles.<name>.position, obstacles.<name>.rpy, obstacles.<name>.radius, obstacles.<name>.length,
    obstacles.<name>.size, obstacles.<name>.normal, obstacles.<name>.velocity, obstacles.<name>.allowed_links,
    attachments.<name>.type, attachments.<name>.position, attachments.<name>.rpy, attachments.<name>.radius,
    attachments.<name>.length, attachments.<name>.size, attachments.<name>.link, attachments.<name>.mass,
    command_interface, passive_joints, driver_adds_gravity, bands.<name>.joint, bands.<name>.center,
    bands.<name>.half_width, urdf, robot_description, use_sim_time, nominal_type, nominal_timeout,
    state_timeout, state_jump, controller, watchdog_timeout, filter_node, obstacle_feed.required,
    obstacle_feed.timeout]
  parameters.companions.SimRobotParameters: [joints, rate, urdf, robot_description, command_interface,
    initial_position, gain, time_constant, delay, lockstep, position_noise, velocity_noise]
  parameters.companions.NominalParameters: [joints, rate, urdf, robot_description, wait_for_subscribers]
  parameters.companions.CartesianNominalParameters: [joints, rate, urdf, robot_description, wait_for_subscribers,
    link, waypoints, speed, tracking_gain, repeat]
  parameters.companions.FollowerParameters: [joints, rate, urdf, robot_description, tracking_gain,
    max_lag, goal_tolerance, stopped_velocity, blocked_after, blocked_timeout, state_lost_after]
flags:
  demo: [--cart-pole, --output, --package-dir, --params, --urdf]
  check: [--package-dir, --params, --picture, --position, --starter]
  identify: [--command-topic, --joints, --package-dir, --params, --state-topic, --urdf]
  report: [--command-topic, --joints, --nominal-topic, --obstacle-topic, --package-dir, --params,
    --state-topic, --status-topic, --urdf]
  paper: [--experiment, --output]
executables: [cbf-safety-filter, safety_filter, cart_pole_filter, watchdog, sim_robot, cartesian_nominal,
  cart_pole_nominal, trajectory_follower]
launch:
  safety_filter: [params_file, urdf, namespace, joint_states_topic, nominal_topic, command_topic,
    use_sim_time, watchdog, trajectory_follower, rviz, rviz_frame, filter_executable]
  arm_demo: [hardware, nominal, trajectory_follower, rviz, watchdog]
  cart_pole: []
graph:
  safety_filter:
    reads: {joint_states: JointState, cmd_vel_joint: Float64MultiArray, obstacles: MarkerArray}
    writes: {forward_velocity_controller/commands: Float64MultiArray, forward_velocity_controller/commands/heartbeat: UInt32,
      safety_filter/status: DiagnosticStatus, diagnostics: DiagnosticArray, safety_filter/markers: MarkerArray}
    serves: {safety_filter/stop: Trigger, safety_filter/resume: Trigger}
  watchdog:
    reads: {forward_velocity_controller/commands/heartbeat: UInt32}
    writes: {forward_velocity_controller/commands: Float64MultiArray, diagnostics: DiagnosticArray}
  trajectory_follower:
    reads: {joint_states: JointState, trajectory_follower/joint_trajectory: JointTrajectory}
    writes: {cmd_vel_joint: Float64MultiArray, trajectory_follower/status: DiagnosticStatus}
  cartesian_nominal:
    reads: {joint_states: JointState}
    writes: {cmd_vel_joint: Float64MultiArray}
  sim_robot:
    reads: {forward_velocity_controller/commands: Float64MultiArray}
    writes: {joint_states: JointState}
