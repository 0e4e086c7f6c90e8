"""The robot's collision model: capsules around every link, and the link pairs to keep apart."""

from dataclasses import asdict, dataclass, field
from itertools import combinations
from typing import Any

import numpy as np

from cbf_safety_filter.errors import ModelError
from cbf_safety_filter.model.cache import cached, fingerprint, source
from cbf_safety_filter.model.capsules import Capsule, Cover, cover_link
from cbf_safety_filter.model.chain import Chain, transform
from cbf_safety_filter.model.elements import Collision
from cbf_safety_filter.model.link_hulls import content_key
from cbf_safety_filter.model.link_pair import Body, LinkPair
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.model.self_collision import Pair, Verdict, judge_pairs
from cbf_safety_filter.model.srdf import disabled_pairs
from cbf_safety_filter.parameters import Parameters

MAX_SHAPED_LINKS = 250  # every two of them are examined

_IMPLAUSIBLE_SIZE = 20.0  # m
_BADLY_HINDERED = 0.75


@dataclass
class CollisionModel:
    """What the barriers need to know of the robot's shape. Attachments count as links.

    Attributes:
        geometry: The collision shapes of each link that has any.
        capsules: Together they hold every triangle of every link's collision geometry.
        pairs: The links to keep apart.
        ignored_pairs: Every other pair of links that have geometry, with the reason.
        pair_margin_cap: For each of `pairs`, the largest margin to apply, m. Links that are built
            to pass close to each other could otherwise not move at all.
        overshoot: How far each link's capsules stick out at most, m.
        warnings: What the user should know before trusting the model.
    """

    geometry: dict[str, list[Collision]] = field(default_factory=dict)
    capsules: list[Capsule] = field(default_factory=list)
    pairs: list[Pair] = field(default_factory=list)
    ignored_pairs: dict[Pair, str] = field(default_factory=dict)
    pair_margin_cap: dict[Pair, float] = field(default_factory=dict)
    overshoot: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def build(cls, robot: Robot, parameters: Parameters) -> "CollisionModel":
        """Fit the capsules and select the pairs, or read both from the cache."""
        shapes = _shapes_by_link(robot, parameters)
        if len(shapes) > MAX_SHAPED_LINKS:
            raise ModelError(
                f"{len(shapes)} links have collision geometry; the limit is {MAX_SHAPED_LINKS}."
            )
        model, tolerance = cls(shapes), parameters.shape_tolerance
        keys = {link: content_key(collisions) for link, collisions in shapes.items()}
        bodies = {
            link: Body(collisions, cover_link(collisions, keys[link], tolerance))
            for link, collisions in shapes.items()
        }
        if parameters.self_collision:
            chains = model._leave_out_by_structure(robot, parameters, list(bodies))
            model._judge(bodies, keys, chains, tolerance)
        for link, body in bodies.items():
            model._add_link(robot, link, body.cover, tolerance)
        if bare := [link for link in robot.description.bare_links if link not in bodies]:
            model.warnings.append(
                "No collision geometry, so nothing keeps these links from contact: "
                f"{', '.join(bare)}."
            )
        elif not bodies:
            model.warnings.append("The URDF has no collision geometry, so no link is protected.")
        return model

    def _leave_out_by_structure(
        self, robot: Robot, parameters: Parameters, links: list[str]
    ) -> dict[Pair, Chain]:
        """Note the pairs that the tree or the SRDF rules out, and return the chains of the rest."""
        disabled = (
            disabled_pairs(parameters.srdf, robot.description.packages) if parameters.srdf else {}
        )
        if unknown := sorted(set().union(*disabled) - set(robot.link_names)):
            self.warnings.append(f"The SRDF names links that the URDF lacks: {', '.join(unknown)}.")
        adjacent = _adjacent_pairs(robot, links)
        chains = {}
        for pair in combinations(links, 2):
            chain = Chain(robot, *pair)
            if len(chain.slides) == 0:
                self.ignored_pairs[pair] = "rigidly joined"
            elif frozenset(pair) in adjacent:
                self.ignored_pairs[pair] = "adjacent"
            elif not chain.in_state:
                self.ignored_pairs[pair] = "no filtered joint between them"
            elif frozenset(pair) in disabled:
                self.ignored_pairs[pair] = disabled[frozenset(pair)]
            else:
                chains[pair] = chain
        return chains

    def _judge(
        self,
        bodies: dict[str, Body],
        keys: dict[str, str],
        chains: dict[Pair, Chain],
        tolerance: float,
    ) -> None:
        """Decide on the remaining pairs by their geometry, which may refit some of the bodies."""

        def compute() -> dict[str, Any]:
            pairs = {
                (a, b): LinkPair(bodies[a], bodies[b], chain) for (a, b), chain in chains.items()
            }
            verdicts = [asdict(verdict) for verdict in judge_pairs(pairs, tolerance).values()]
            return {
                "verdicts": verdicts,
                "covers": [body.cover.to_lists() for body in bodies.values()],
            }

        if not chains:
            return
        code = source("model/fitting", "model/link_pair", "model/self_collision", "model/chain")
        parts: list[bytes | str] = [code, repr((tolerance, keys, list(chains)))]
        result = cached(
            fingerprint(parts + [chain.signature() for chain in chains.values()]), compute
        )
        for body, cover in zip(bodies.values(), result["covers"], strict=True):
            body.cover = Cover.from_lists(cover)
        for pair, verdict in zip(chains, result["verdicts"], strict=True):
            self._add_verdict(pair, Verdict(**verdict))

    def _add_verdict(self, pair: Pair, verdict: Verdict) -> None:
        both = " and ".join(pair)
        if verdict.ignored:
            self.ignored_pairs[pair] = verdict.ignored
        else:
            self.pairs.append(pair)
            self.pair_margin_cap[pair] = verdict.margin_cap
        if verdict.unprotected:
            self.warnings.append(
                f"{both} are {verdict.ignored} of each other, which is too close to keep them "
                "apart. If they can collide, narrow the limits of the joints between them."
            )
        if verdict.reachable < _BADLY_HINDERED:
            self.warnings.append(
                f"The capsules of {both} rule out {1 - verdict.reachable:.0%} of the poses in "
                "which these links are apart. Lower 'shape_tolerance' or, if they cannot touch, "
                "disable the pair in an SRDF."
            )

    def _add_link(self, robot: Robot, link: str, cover: Cover, tolerance: float) -> None:
        joint, placement = robot.link_placement(link)
        axes = transform(placement[None], cover.axes)[0]
        self.capsules += [
            Capsule(link, joint, start, end, float(radius))
            for (start, end), radius in zip(axes, cover.radii, strict=True)
        ]
        self.overshoot[link] = cover.overshoot
        size = np.ptp(axes.reshape(-1, 3), axis=0).max() + 2 * cover.radii.max()
        if size > _IMPLAUSIBLE_SIZE:
            self.warnings.append(
                f"{link} is about {size:.0f} m across. If its mesh is in millimetres, add "
                'scale="0.001 0.001 0.001".'
            )
        elif cover.overshoot > 1.5 * tolerance:
            self.warnings.append(
                f"The {len(axes)} capsules of {link} stick out by up to "
                f"{cover.overshoot * 1000:.0f} mm. If it is a table or a wall, a box under "
                "'obstacles' is exact and quicker."
            )


def _shapes_by_link(robot: Robot, parameters: Parameters) -> dict[str, list[Collision]]:
    shapes: dict[str, list[Collision]] = {link: [] for link in robot.link_names}
    for collision in robot.description.collisions:
        shapes[collision.link].append(collision)
    for name, tool in parameters.attachments.items():
        shapes[name].append(Collision.of(name, tool, np.eye(4)))
    return {link: collisions for link, collisions in shapes.items() if collisions}


def _adjacent_pairs(robot: Robot, links: list[str]) -> set[frozenset[str]]:
    """Return each movable joint's child with its parent, or with what a bare parent is fixed to.

    Other links on the same two bodies, such as a tool or a pedestal, are judged by their geometry.
    """
    joint_of = {joint.child: joint for joint in robot.description.joints.values()}
    pairs = set()
    for child, joint in joint_of.items():
        parent = joint.parent
        while parent not in links and parent in joint_of and joint_of[parent].type == "fixed":
            parent = joint_of[parent].parent
        if joint.type != "fixed":
            pairs.add(frozenset((parent, child)))
    return pairs
