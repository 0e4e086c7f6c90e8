"""Read a mesh with Assimp, the library with which RViz and MoveIt read theirs.

coal links Assimp, so it is loaded already. coal's own MeshLoader will not do: in 3.0.3 it points
the triangles of a second material at the vertices of the first, and it drops a DAE's unit.
"""

import ctypes
import re
import sys
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint, c_void_p
from functools import cache

import coal
import numpy as np

from cbf_safety_filter.arrays import Array
from cbf_safety_filter.errors import ModelError

_TRIANGULATE, _SORT_BY_TYPE, _APPLY_NODE_TRANSFORMS = 0x8, 0x8000, 0x100
_POINTS, _LINES = 0x1, 0x2
_SETTINGS = {
    b"IMPORT_COLLADA_IGNORE_UP_DIRECTION": 1,  # as RViz and MoveIt do
    b"IMPORT_NO_SKELETON_MESHES": 1,  # or a file without faces gets made-up ones
    b"PP_SBP_REMOVE": _POINTS | _LINES,
}
# Assimp skips a node's transform if it is within 0.01 of the identity, as a shift of 9 mm is. In
# a scene that is magnified none is, and a power of two is undone exactly.
_MAGNIFICATION = 4096.0
_STL_HEADER = 84
STL_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])


class _Blob(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("data", c_void_p))


class _Node(ctypes.Structure):
    _fields_ = (("name", ctypes.c_char * 1028), ("transform", ctypes.c_float * 16))


class _Scene(ctypes.Structure):
    _fields_ = (("flags", c_uint), ("root", POINTER(_Node)))


def read(content: bytes, extension: str) -> Array:
    """Return the (k, 3, 3) corners of all faces, in metres. A ValueError says why there are none.

    The scene comes back as binary STL, which spares us most of Assimp's structures: they vary
    by release. `_Scene` and `_Node` are only their beginnings, as they have been since 5.0.
    """
    if extension == "obj":  # Assimp skips a vertex that has a number such as .5
        content = re.sub(rb"(?<=[ \t])\.(?=\d)", b"0.", content)
    library = _library()
    settings = library.aiCreatePropertyStore()
    for name, value in _SETTINGS.items():
        library.aiSetImportPropertyInteger(settings, name, value)
    scene = library.aiImportFileFromMemoryWithProperties(
        content, len(content), _TRIANGULATE | _SORT_BY_TYPE, extension.encode(), settings
    )
    library.aiReleasePropertyStore(settings)
    if not scene:
        raise ValueError(library.aiGetErrorString().decode(errors="replace"))
    root = np.ctypeslib.as_array(_Scene.from_address(scene).root.contents.transform)
    root[:12] *= _MAGNIFICATION
    blob = library.aiExportSceneToBlob(scene, b"stlb", _APPLY_NODE_TRANSFORMS)
    library.aiReleaseImport(scene)
    if not blob:
        raise ValueError("it has no triangles")
    stl = ctypes.string_at(blob.contents.data, blob.contents.size)
    library.aiReleaseExportBlob(blob)
    corners = np.frombuffer(stl, STL_FACET, offset=_STL_HEADER)["corners"]
    return corners.astype(float) / _MAGNIFICATION


@cache
def _library() -> ctypes.CDLL:
    """A library's handle also finds the functions of the libraries that it links."""
    library = ctypes.CDLL(sys.modules[coal.Box.__module__].__file__)
    signatures: dict[str, list] = {  # the result, then the arguments
        "aiCreatePropertyStore": [c_void_p],
        "aiSetImportPropertyInteger": [None, c_void_p, c_char_p, c_int],
        "aiReleasePropertyStore": [None, c_void_p],
        "aiImportFileFromMemoryWithProperties": [
            *(c_void_p, c_char_p, c_uint, c_uint, c_char_p, c_void_p)
        ],
        "aiGetErrorString": [c_char_p],
        "aiReleaseImport": [None, c_void_p],
        "aiExportSceneToBlob": [POINTER(_Blob), c_void_p, c_char_p, c_uint],
        "aiReleaseExportBlob": [None, POINTER(_Blob)],
    }
    for name, (result, *arguments) in signatures.items():
        if not hasattr(library, name):
            raise ModelError(f"Meshes cannot be read: this build of coal lacks Assimp's {name}.")
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library
