"""The parameters of obstacles, and of tools attached to a link."""

from dataclasses import dataclass
from typing import Any

from cbf_safety_filter.parameters import values
from cbf_safety_filter.parameters.fields import setting

Vector = tuple[float, float, float]

_DIMENSIONS = {
    "sphere": ("radius",),
    "box": ("size",),
    "cylinder": ("radius", "length"),
    "capsule": ("radius", "length"),
    "plane": ("normal",),
    "keep_in_box": ("size",),
    "mesh": ("file",),
}
_SOLIDS = ("sphere", "box", "cylinder", "capsule")


def _scale(value: Any) -> Vector:
    factors = values.several(values.positive)(value)
    return values.triple()(factors * 3 if len(factors) == 1 else factors)


@dataclass(frozen=True)
class Shape:
    """A primitive and its pose."""

    type: str = setting(None, values.choice(*_SOLIDS), "`sphere`, `box`, `cylinder` or `capsule`.")
    position: Vector = setting((0.0, 0.0, 0.0), values.triple(), "Centre in the link's frame, m.")
    rpy: Vector = setting((0.0, 0.0, 0.0), values.triple(), "Roll, pitch and yaw, rad.")
    radius: float | None = setting(None, values.positive, "Of a sphere, cylinder or capsule, m.")
    length: float | None = setting(
        None, values.positive, "Of a cylinder, or of a capsule without its caps, along its z, m."
    )
    size: Vector | None = setting(None, values.triple(values.positive), "A box's full edges, m.")

    def __post_init__(self) -> None:
        if self.type is None:
            raise ValueError("needs a 'type'")
        needed = _DIMENSIONS[self.type]
        for key in ("radius", "length", "size", "normal", "file"):
            given = getattr(self, key, None) is not None
            if given != (key in needed):
                raise ValueError(f"is a {self.type} and {'takes no' if given else 'needs'} '{key}'")


@dataclass(frozen=True)
class Obstacle(Shape):
    """Something the arm must not touch, in the URDF's root frame."""

    type: str = setting(
        None,
        values.choice(*_DIMENSIONS),
        "`sphere`, `box`, `cylinder`, `capsule`, `mesh`, `plane`, or `keep_in_box`, which the "
        "arm must not leave.",
    )
    position: Vector = setting(
        None, values.triple(), "Centre, a mesh's origin, or a point of the plane, m."
    )
    file: str | None = setting(
        None, values.text, "A mesh's STL, DAE or OBJ file: a path or a `package://` address."
    )
    scale: Vector | None = setting(
        None, _scale, "A mesh's scale to metres: one number, or one an axis. Default: 1."
    )
    normal: Vector | None = setting(None, values.triple(), "A plane's, towards the free side.")
    velocity: Vector = setting(
        (0.0, 0.0, 0.0), values.triple(), "The obstacle moves on from `position` at this, m/s."
    )
    allowed_links: tuple[str, ...] = setting(
        (), values.names, "Links and attachments that may touch this obstacle."
    )
    contact_energy: float | None = setting(
        None,
        values.positive,
        "The most energy of approach with which the `allowed_links` arrive, J. Default: any.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.position is None:
            raise ValueError("needs a 'position'")
        if self.contact_energy and not self.allowed_links:
            raise ValueError("has a 'contact_energy', but no 'allowed_links' to arrive with it")
        if self.scale is not None and self.file is None:
            raise ValueError(f"is a {self.type} and takes no 'scale'")
        if self.normal is not None and max(map(abs, self.normal)) < 1e-9:
            raise ValueError("has a zero 'normal'")
        if self.normal is not None and any(self.rpy):
            raise ValueError("is a plane and takes no 'rpy'")


@dataclass(frozen=True)
class Attachment(Shape):
    """A tool or payload that moves with a link."""

    link: str = setting(None, values.text, "The link that carries it.")
    mass: float = setting(0.0, values.non_negative, "Spread evenly through the shape, kg.")
    allowed_links: tuple[str, ...] = setting(
        (), values.names, "Links and other attachments that may touch this one."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.link:
            raise ValueError("needs a 'link'")
