"""The sampled-time filter for velocity commands, step by step."""

import math

import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.barriers.barrier_set import ALLOWANCE, BarrierSet
from cbf_safety_filter.barriers.findings import MAX_KNOTS, knot_spacing
from cbf_safety_filter.barriers.joint_limits import limit_margins
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.parameters import Parameters
from cbf_safety_filter.result import FilterResult, Status
from cbf_safety_filter.velocity import energy
from cbf_safety_filter.velocity.barrier_rows import build_rows
from cbf_safety_filter.velocity.choice import Choice, nearest_command, scaled_command, within_energy
from cbf_safety_filter.velocity.commands import begin_step, new_commands, remember
from cbf_safety_filter.velocity.dynamics import Dynamics, default_alpha_e
from cbf_safety_filter.velocity.knots import PLACE
from cbf_safety_filter.velocity.limit_rows import JointLimits, limit_of
from cbf_safety_filter.velocity.plan import TUNING, Plan, predict
from cbf_safety_filter.velocity.rows import NOBODY, SUMMARY, new_rows
from cbf_safety_filter.velocity.stopping import new_paths

_ENERGY_KINDS = {"kinematic": energy.NONE, "energy": energy.APPROACH}
_BLOCKED_BELOW = 0.05  # of the nominal's speed


class VelocityLaw:
    """Keeps the whole of the arm's stopping path, and its energy along it, inside the safe set."""

    def __init__(self, robot: Robot, barriers: BarrierSet, parameters: Parameters) -> None:
        self._robot = robot
        self._barriers = barriers
        self._dynamics = Dynamics(robot, parameters)
        self._choose = scaled_command if parameters.keep_direction else nearest_command
        size = len(robot.joint_names)
        kind = _ENERGY_KINDS.get(parameters.mode, energy.TOTAL)
        self._bounds_all_energy = kind == energy.TOTAL
        self._commands = new_commands(
            1.0 / parameters.rate,
            parameters.servo.delay,
            robot.velocity_limit,
            robot.acceleration_limit,
        )
        margins = limit_margins(robot, parameters.limits.position_margin)
        self._limits = JointLimits(robot.lower, robot.upper, margins)
        self._plan = Plan(
            tuning=np.zeros(1, TUNING),
            levers=barriers.levers,
            commands=self._commands,
            servo=self._dynamics.servo,
            energy=energy.new_energy(size, kind)._replace(inertia=self._dynamics.inertia),
            paths=new_paths(size),
            knots=barriers.knots,
            places=np.zeros(MAX_KNOTS, PLACE),
            summary=np.zeros(1, SUMMARY),
            search=barriers.findings.search,
        )
        self._rows = new_rows(size, 0, self._plan.summary)
        self._row_room = 0
        self._summary, self._energy = self._plan.summary[0], self._plan.energy.state[0]
        self.configure(parameters)

    def configure(self, parameters: Parameters) -> None:
        """Take over the parameters that may change while the filter runs."""
        self.alpha_e = parameters.alpha_e or default_alpha_e(self._robot, self._barriers.levers)
        self._energy["alpha_e"] = self.alpha_e
        spacing = knot_spacing(self._barriers.thinnest, parameters.margin + ALLOWANCE)
        self._plan.tuning[0] = (
            parameters.alpha,
            parameters.servo.delay,
            spacing,
            self._dynamics.coupled,
        )

    def reset(self) -> None:
        """Forget past commands."""
        self._commands.clock["last"], self._commands.clock["begun"] = math.nan, False
        self._commands.sag[:] = 0.0

    def step(
        self, position: Array, velocity: Array, nominal: Array | None, t: float
    ) -> FilterResult:
        """Filter `nominal`. Without one, brake along the path for as long as that is safe."""
        plan, commands, barriers = self._plan, self._commands, self._barriers

        self._dynamics.evaluate(position, velocity, commands.sag)
        node, knots = predict(plan, 0, position, velocity, t)
        while not knots:
            self._dynamics.evaluate_servo(plan.paths.positions[node], plan.paths.velocity)
            node, knots = predict(plan, node, position, velocity, t)

        found = barriers.search(knots)
        self._build_rows(found, velocity)

        # An endangered stop shows that the rows have been wrong, so the nominal gets no say.
        if nominal is None or self._summary["endangered"] != NOBODY:
            target = commands.hard_braking + commands.sag
        else:
            target = nominal
        choice = self._choose(target, commands, self._rows, self._summary["count"])
        if self._bounds_all_energy:
            choice = self._bound_energy(choice)
        result = self._result(choice, target if nominal is None else nominal)
        remember(commands.clock, commands.sent, result.command)
        return result

    def stop(self, t: float, position: Array | None, velocity: Array | None) -> Array:
        """Return the next command of the quickest stop along the path."""
        commands = self._commands
        if position is None or velocity is None:
            velocity = np.zeros(len(commands.sag))
        else:
            self._dynamics.evaluate(position, velocity, commands.sag)
        if not commands.clock["begun"][0]:  # else this stop replaces a step that failed
            begin_step(commands, velocity, t)
        command = np.clip(commands.hard_braking + commands.sag, commands.lower, commands.upper)
        remember(commands.clock, commands.sent, command)
        return command

    def _build_rows(self, found: int, velocity: Array) -> None:
        plan, findings = self._plan, self._barriers.findings
        if found > self._row_room:
            self._row_room = len(findings.samples)
            self._rows = new_rows(len(velocity), self._row_room, plan.summary)
        build_rows(
            plan.commands,
            plan.paths,
            plan.energy,
            self._limits,
            plan.places,
            plan.search,
            findings.samples,
            findings.jacobians,
            found,
            velocity,
            self._rows,
        )

    def _bound_energy(self, choice: Choice) -> Choice:
        least_h = self._summary["least_h"]
        command = within_energy(choice.command, self._commands, self._plan.energy, least_h)
        if command is choice.command or choice.owner != NOBODY:
            return choice._replace(command=command)
        return Choice(command, int(self._summary["nearest"]), choice.satisfied)

    def _result(self, choice: Choice, target: Array) -> FilterResult:
        *_, clearance, energy_barrier, violated, endangered = self._summary.item()
        command, owner = choice.command, choice.owner
        correction = math.dist(command.tolist(), target.tolist())
        if violated != NOBODY:
            status, owner = Status.RECOVERING, violated
        elif endangered != NOBODY:
            status, owner = Status.INFEASIBLE, endangered
        elif not choice.satisfied:
            status = Status.INFEASIBLE
        elif owner != NOBODY:
            status = Status.BLOCKED if self._is_blocked(command, target) else Status.FILTERED
        else:
            status = Status.LIMITED if correction else Status.OK
        if owner != NOBODY:
            limiting = self._name(owner)
        else:
            limiting = self._limit_reached(command, target) if correction else ""
        return FilterResult(command, status, limiting, clearance, energy_barrier, correction)

    def _is_blocked(self, command: Array, target: Array) -> bool:
        """Nearly still against a barrier, and not merely setting off."""
        commands = self._commands
        speed = math.dist(command.tolist(), commands.sag.tolist())
        if speed >= _BLOCKED_BELOW * math.hypot(*target.tolist()):
            return False
        change = np.abs(command - commands.sag - commands.previous)
        return bool((change < 0.05 * (commands.upper - commands.lower)).all())

    def _name(self, owner: int) -> str:
        if owner >= 0:
            return self._barriers.name(self._barriers.findings.samples[owner])
        joint, upper = limit_of(owner)
        return f"{self._robot.joint_names[joint]} / {'upper' if upper else 'lower'} limit"

    def _limit_reached(self, command: Array, target: Array) -> str:
        joint = np.abs(command - target).argmax()
        at_speed = abs(command[joint]) == self._robot.velocity_limit[joint]
        return f"{self._robot.joint_names[joint]} / {'speed' if at_speed else 'acceleration'} limit"
