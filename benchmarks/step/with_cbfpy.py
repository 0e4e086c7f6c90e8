"""cbfpy on a velocity-controlled arm of spheres, with the CPU settings that it recommends."""

import os

os.environ["JAX_ENABLE_X64"] = "1"
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"

import jax
import jax.numpy as jnp
import numpy as np
from cbfpy import CBF, CBFConfig

from benchmarks.step.case import ALPHA, FLOOR, MARGIN, Case, Step

_TOLERANCES = {"qpax": 1e-3, "elastiqp": 1e-5}  # its default, and its advice for ElastiQP


class _ArmConfig(CBFConfig):
    """dq = u, with a barrier for each sphere and obstacle, the floor and each joint limit."""

    def __init__(self, case: Case, backend: str) -> None:
        self._case = case
        count, speed = len(case.joints), case.chain.speed
        super().__init__(
            count, count, -speed, speed, solver_tol=_TOLERANCES[backend], backend=backend
        )

    def f(self, z: jax.Array) -> jax.Array:
        return jnp.zeros(self.n)

    def g(self, z: jax.Array) -> jax.Array:
        return jnp.eye(self.n)

    def alpha(self, h: jax.Array) -> jax.Array:
        return ALPHA * h

    def h_1(self, z: jax.Array) -> jax.Array:
        chain, obstacles = self._case.chain, self._case.obstacles
        centres, radii = self._centres(z), chain.radii.ravel() + MARGIN
        distances = jnp.linalg.norm(centres[:, None] - obstacles[:, :3], axis=2)
        gaps = distances - radii[:, None] - obstacles[:, 3]
        heights = centres[:, 2] - radii - FLOOR
        return jnp.concatenate([gaps.ravel(), heights, z - chain.lower, chain.upper - z])

    def _centres(self, z: jax.Array) -> jax.Array:
        chain = self._case.chain
        poses: list[jax.Array] = []
        for joint, parent in enumerate(chain.parents):
            cross = np.zeros((4, 4))
            cross[:3, :3] = np.cross(np.eye(3), chain.axes[joint])
            placement = chain.placements[joint]
            local = (  # Rodrigues' formula, with its constant products taken before tracing
                placement
                + jnp.sin(z[joint]) * (placement @ cross)
                + (1.0 - jnp.cos(z[joint])) * (placement @ cross @ cross)
            )
            poses.append(local if parent < 0 else poses[parent] @ local)
        frames = jnp.stack(poses)
        turned = jnp.einsum("jab,jsb->jsa", frames[:, :3, :3], chain.centres)
        return (turned + frames[:, None, :3, 3]).reshape(-1, 3)


def build(case: Case, backend: str) -> Step:
    """Return the jitted filter, which compiles on its first call."""
    cbf = CBF.from_config(_ArmConfig(case, backend))
    jitted = jax.jit(lambda position, nominal: cbf.safety_filter(position, nominal))
    return lambda position, velocity, nominal, t: np.asarray(jitted(position, nominal))
