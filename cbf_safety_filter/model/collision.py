"""The robot's collision model: each link's shape, and the link pairs to keep apart."""

from dataclasses import asdict
from functools import cached_property
from itertools import combinations

import numpy as np

from cbf_safety_filter.errors import ModelError
from cbf_safety_filter.geometry.hulls import Hulls
from cbf_safety_filter.model.cache import cached, fingerprint, source
from cbf_safety_filter.model.capsules import Capsule, Cover, cover_link
from cbf_safety_filter.model.chain import Chain, transform
from cbf_safety_filter.model.elements import Collision
from cbf_safety_filter.model.grippers import gripper_joints
from cbf_safety_filter.model.link_hulls import content_key, hulls_of
from cbf_safety_filter.model.link_pair import LinkPair, Zone
from cbf_safety_filter.model.robot import Robot
from cbf_safety_filter.model.self_collision import Pair, Verdict, can_collide, judge_pair
from cbf_safety_filter.model.srdf import disabled_pairs
from cbf_safety_filter.parameters import Parameters

MAX_SHAPED_LINKS = 250  # every two of them are examined

_IMPLAUSIBLE_SIZE = 20.0  # m
_ROUGH = 0.015  # m: a link whose pieces stand off further than this is named
_CODE = ("model/link_pair", "model/self_collision", "model/chain", "model/decomposition")


class CollisionModel:
    """What the barriers need to know of the robot's shape. Attachments count as links.

    Attributes:
        geometry: The collision shapes of each link that has any.
        hulls: For each of these, a tree of convex hulls in its frame that holds them.
        ignored_pairs: Every pair of such links that is not in `pairs`, with the reason.
        pair_margin_cap: For each of `pairs`, the largest margin to apply, m. Links that are built
            to pass close to each other could otherwise not move at all. NaN for a part that was
            attached at run time: the barriers then work it out.
        free_zones: The joint positions at which a pair was proved to keep its margin.
        warnings: What the user should know before trusting the model.
    """

    def __init__(self, robot: Robot, parameters: Parameters) -> None:
        self._robot, self._parameters = robot, parameters
        self._fingers = set(gripper_joints(robot.description))
        self.geometry = _shapes_by_link(robot)
        if len(self.geometry) > MAX_SHAPED_LINKS:
            raise ModelError(
                f"{len(self.geometry)} links have collision geometry; the limit is "
                f"{MAX_SHAPED_LINKS}."
            )
        self._keys = {link: content_key(shapes) for link, shapes in self.geometry.items()}
        self.hulls: dict[str, Hulls] = {
            link: hulls_of(shapes, self._keys[link]) for link, shapes in self.geometry.items()
        }
        self.ignored_pairs: dict[Pair, str] = {}
        self.pair_margin_cap: dict[Pair, float] = {}
        self.free_zones: dict[Pair, list[Zone]] = {}
        self.warnings: list[str] = []
        if parameters.self_collision:
            self._select_pairs()
        self._review_links()

    @classmethod
    def build(cls, robot: Robot, parameters: Parameters) -> "CollisionModel":
        """Cut up the links and select the pairs, or read both from the cache."""
        return cls(robot, parameters)

    @property
    def pairs(self) -> list[Pair]:
        """The links to keep apart."""
        return list(self.pair_margin_cap)

    @property
    def capsules(self) -> list[Capsule]:
        """Capsules that hold all collision geometry. They are fitted when first asked for."""
        return [capsule for capsules, _ in self._covers.values() for capsule in capsules]

    @property
    def overshoot(self) -> dict[str, float]:
        """How far each link's `capsules` stick out at most, m."""
        return {link: cover.overshoot for link, (_, cover) in self._covers.items()}

    def leaves(self, link: str) -> tuple[int, float]:
        """Return how many convex pieces a link is cut into, and how far the worst stands off, m."""
        pieces = self.hulls[link].pieces
        excess = pieces["excess"][pieces["size"] == 1]
        return len(excess), float(excess.max())

    def attach(self, name: str) -> None:
        """Add a part that the robot has been given, and its pairs."""
        others = list(self.geometry)
        shapes = [Collision.of(name, self._robot.attachments[name], np.eye(4))]
        self.geometry[name], self._keys[name] = shapes, content_key(shapes)
        self.hulls[name] = hulls_of(shapes, self._keys[name])
        for other in others if self._parameters.self_collision else ():
            if reason := self._left_out_by_structure((other, name)):
                self.ignored_pairs[other, name] = reason
            else:
                self.pair_margin_cap[other, name] = np.nan
        vars(self).pop("_covers", None)

    def detach(self, name: str) -> None:
        """Forget a part."""
        del self.geometry[name], self._keys[name], self.hulls[name]
        self.ignored_pairs = {k: why for k, why in self.ignored_pairs.items() if name not in k}
        self.pair_margin_cap = {k: cap for k, cap in self.pair_margin_cap.items() if name not in k}
        self.free_zones = {k: zones for k, zones in self.free_zones.items() if name not in k}
        vars(self).pop("_covers", None)

    @cached_property
    def _covers(self) -> dict[str, tuple[list[Capsule], Cover]]:
        covers = {}
        for link, shapes in self.geometry.items():
            cover = cover_link(shapes, self._keys[link], self._parameters.shape_tolerance)
            joint, placement = self._robot.link_placement(link)
            axes = zip(transform(placement[None], cover.axes)[0], cover.radii.tolist(), strict=True)
            covers[link] = [Capsule(link, joint, a, b, radius) for (a, b), radius in axes], cover
        return covers

    def _left_out_by_structure(self, pair: Pair) -> str:
        robot = self._robot
        first, second = (set(robot.model.supports[robot.link_placement(k)[0]]) for k in pair)
        between = [joint - 1 for joint in first ^ second]
        if not between:
            return "rigidly joined"
        if not any(robot.multiplier[k] for k in between):
            return "no filtered joint between them"
        if all(robot.leaders[k].joint in self._fingers for k in between):
            return "parts of one gripper"
        for part, other in (pair, pair[::-1]):
            if part in robot.attachments and other in robot.attachments[part].allowed_links:
                return "allowed to touch"
        return ""

    def _select_pairs(self) -> None:
        robot, srdf, links = self._robot, self._parameters.srdf, list(self.geometry)
        disabled = disabled_pairs(srdf, robot.description.packages) if srdf else {}
        if unknown := sorted(set().union(*disabled) - set(robot.link_names)):
            self.warnings.append(f"The SRDF names links that the URDF lacks: {', '.join(unknown)}.")
        adjacent, judged, doubted = _adjacent_pairs(robot, links), {}, {}
        for pair in combinations(links, 2):
            if frozenset(pair) in adjacent:
                self.ignored_pairs[pair] = "adjacent"
            elif reason := self._left_out_by_structure(pair):
                self.ignored_pairs[pair] = reason
            elif frozenset(pair) in disabled:
                self.ignored_pairs[pair] = disabled[frozenset(pair)]
                doubted[pair] = Chain(robot, *pair)
            else:
                judged[pair] = Chain(robot, *pair)
        if not (judged or doubted):
            return

        def compute() -> list:
            def shapes(chains: dict[Pair, Chain]) -> list[LinkPair]:
                return [LinkPair(self.hulls[a], self.hulls[b], c) for (a, b), c in chains.items()]

            verdicts = [asdict(judge_pair(pair)) for pair in shapes(judged)]
            return [verdicts, list(map(can_collide, shapes(doubted)))]

        parts: list[bytes | str] = [source(*_CODE), repr((self._keys, [*judged], [*doubted]))]
        parts += [chain.signature() for chain in (judged | doubted).values()]
        verdicts, collide = cached(fingerprint(parts), compute)
        for pair, verdict in zip(judged, verdicts, strict=True):
            self._add_verdict(pair, Verdict(**verdict))
        if touching := [" / ".join(p) for p, can in zip(doubted, collide, strict=True) if can]:
            self.warnings.append(
                "The SRDF disables pairs of links that can touch, so nothing keeps them apart: "
                f"{', '.join(touching)}. Delete their <disable_collisions>, or leave out 'srdf'."
            )

    def _add_verdict(self, pair: Pair, verdict: Verdict) -> None:
        if verdict.ignored:
            self.ignored_pairs[pair] = verdict.ignored
        else:
            self.pair_margin_cap[pair] = verdict.margin_cap
            self.free_zones[pair] = [Zone(*zone) for zone in verdict.zones]
        if verdict.unprotected:
            self.warnings.append(
                f"{' and '.join(pair)} are {verdict.ignored} of each other, which is too close to "
                "keep them apart. If they can collide, narrow the limits of the joints between "
                "them."
            )

    def _review_links(self) -> None:
        for link, hulls in self.hulls.items():
            size, (count, excess) = 2 * hulls.pieces["reach"][0], self.leaves(link)
            if size > _IMPLAUSIBLE_SIZE:
                self.warnings.append(
                    f"{link} is about {size:.0f} m across. If its mesh is in millimetres, add "
                    'scale="0.001 0.001 0.001".'
                )
            elif excess > _ROUGH:
                self.warnings.append(
                    f"The {count} convex pieces of {link} stand off it by up to "
                    f"{excess * 1000:.0f} mm. If it is furniture, a mesh or boxes under "
                    "'obstacles' fit more closely."
                )
        if bare := [link for link in self._robot.description.bare_links if link not in self.hulls]:
            self.warnings.append(
                "No collision geometry, so nothing keeps these links from contact: "
                f"{', '.join(bare)}."
            )
        elif not self.hulls:
            self.warnings.append("The URDF has no collision geometry, so no link is protected.")


def _shapes_by_link(robot: Robot) -> dict[str, list[Collision]]:
    shapes: dict[str, list[Collision]] = {link: [] for link in robot.link_names}
    for collision in robot.description.collisions:
        shapes[collision.link].append(collision)
    for name, tool in robot.attachments.items():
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
