"""A plant that shares no dynamics with the filter: MuJoCo's own reading of the URDF."""

from xml.etree import ElementTree

import mujoco
import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.sim.plants import Plant


class MujocoPlant(Plant):
    """The servo u = -K (dq - command) on links whose masses differ from the URDF's.

    Args:
        gain: K, one a joint.
        mass_factors: Scales each link's mass and inertia, in `robot.link_names` order.
        sag: Compensate the weight that the URDF states, not the true one.
    """

    max_step = 0.0005

    def __init__(
        self,
        robot: Robot,
        position: Array,
        delay: float = 0.0,
        *,
        gain: Array,
        mass_factors: Array,
        sag: bool = False,
    ) -> None:
        super().__init__(robot, position, delay=delay)
        self._gain, self._sag = gain, sag
        self._model = model = mujoco.MjModel.from_xml_string(_dynamics_urdf(robot, mass_factors))
        self._order = np.array([model.joint(name).id for name in robot.joint_names])
        model.opt.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
        model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_CONSTRAINT
        model.opt.gravity[:] = robot.model.gravity.linear * sag
        model.dof_damping[self._order] = gain  # the servo's -K dq, which MuJoCo solves implicitly
        model.dof_armature[self._order] = robot.model.armature @ robot.coupling
        self._data = mujoco.MjData(model)
        self._data.qpos[self._order] = position

    def _integrate(self, step: float) -> tuple[Array, Array]:
        effort = self._gain * self._command
        if self._sag:
            effort += self.robot.gravity(self.position)
        self._model.opt.timestep = step
        self._data.qfrc_applied[self._order] = effort
        mujoco.mj_step(self._model, self._data)
        return self._data.qpos[self._order], self._data.qvel[self._order]


def _dynamics_urdf(robot: Robot, mass_factors: Array) -> str:
    """Return the URDF without shapes, with scaled masses and with only the state's joints free."""
    root = ElementTree.fromstring(robot.description.xml)
    root[:] = root.findall("link") + root.findall("joint")
    for link in root.findall("link"):
        link[:] = link.findall("inertial")
        factor = float(mass_factors[robot.link_names.index(link.attrib["name"])])
        for element in (*link.iter("mass"), *link.iter("inertia")):
            element.attrib = {key: repr(float(text) * factor) for key, text in element.items()}
    for joint in root.findall("joint"):
        joint[:] = [element for element in joint if element.tag not in ("mimic", "dynamics")]
        if joint.get("name") not in robot.joint_names:
            joint.set("type", "fixed")
    return ElementTree.tostring(root, encoding="unicode")
