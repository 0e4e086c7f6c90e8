"""The `.scene` text that MoveIt's RViz plug-in exports, in its old and its new version."""

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import suggest
from cbf_safety_filter.scenes import updates
from cbf_safety_filter.scenes.updates import SceneError, SceneObject, SceneUpdate, Solid


def read_scene_text(text: str) -> SceneUpdate:
    """Return the scene, or raise a SceneError that names the line."""
    reader = _Reader(text)
    try:
        return SceneUpdate(objects=reader.objects())
    except SceneError as cause:
        where = f"Line {reader.line}" + (f", in '{reader.object}'" if reader.object else "")
        raise SceneError(f"{where}: {cause}") from None


class _Reader:
    """Reads words as MoveIt does, whatever lines they are on. Only a name is a whole line."""

    def __init__(self, text: str) -> None:
        self.line, self.object = 0, ""
        self._lines = text.split("\n")
        self._words: list[str] = []
        self._solids = self._triangles = 0

    def objects(self) -> list[SceneObject]:
        line = self._next_line()
        if not line.startswith("*") and line != ".":  # the scene's name, which may be empty
            line = self._next_line()
        found: dict[str, SceneObject] = {}
        while line != ".":
            if not line.startswith("*"):
                raise SceneError(f"expected '*' and an object's name, or '.', not '{line:.40}'.")
            self.object = line[1:].strip()
            if self.object in found or not self.object:
                raise SceneError("every object needs a name of its own.")
            found[self.object] = self._object()
            line = self._next_line()
        if any(line.strip().startswith("*") for line in self._lines[self.line :]):
            raise SceneError("there are more objects after the '.' that ends the scene.")
        return list(found.values())

    def _object(self) -> SceneObject:
        self._words = self._next_line().split()
        is_new = len(self._words) > 1  # a position, where the old version has the count of shapes
        pose = self._pose() if is_new else updates.IDENTITY
        count = self._count()
        self._solids += max(count, 1)
        updates.check_size(self._solids, self._triangles)
        solids = tuple(self._solid() for _ in range(count))
        for _ in range(self._count() if is_new else 0):  # subframes, which nothing here can name
            self._next_line()
            self._pose()
        return SceneObject(self.object, pose=pose, solids=solids)

    def _solid(self) -> Solid:
        kind, kinds = self._take(1)[0].lower(), [*updates.DIMENSIONS, "mesh"]
        if kind not in kinds:
            raise SceneError(f"'{kind:.40}' is no shape. {suggest(kind, kinds)}")
        if kind == "mesh":
            vertex_count, triangle_count = self._count(), self._count()
            self._triangles += max(triangle_count, vertex_count // 3)
            updates.check_size(self._solids, self._triangles)
            vertices = self._numbers(3 * vertex_count).reshape(-1, 3)
            triangles = self._numbers(3 * triangle_count).reshape(-1, 3)
            solid = updates.mesh(vertices, triangles, self._pose())
        else:
            dimensions = self._numbers(updates.DIMENSIONS[kind])
            if kind in ("cylinder", "cone"):
                dimensions = dimensions[::-1]  # the text has the radius first, a message the height
            solid = updates.primitive(kind, dimensions, self._pose())
        self._numbers(4)  # the colour
        return solid

    def _pose(self) -> Array:
        values = self._numbers(7).tolist()
        return updates.pose_matrix(values[:3], values[3:])

    def _count(self) -> int:
        (value,) = self._numbers(1)
        if value < 0 or value != int(value):
            raise SceneError(f"expected a count, not {value:g}.")
        return int(value)

    def _numbers(self, count: int) -> Array:
        return updates.numbers(self._take(count))

    def _take(self, count: int) -> list[str]:
        words, self._words = self._words, []
        while len(words) < count:
            words += self._next_line().split()
        self._words = words[count:]
        return words[:count]

    def _next_line(self) -> str:
        if self._words:
            raise SceneError(f"'{self._words[0]:.40}' is one word too many.")
        while self.line < len(self._lines):
            self.line += 1
            if line := self._lines[self.line - 1].strip():
                return line
        raise SceneError("the file is cut short. A scene ends with a line that holds only '.'.")
