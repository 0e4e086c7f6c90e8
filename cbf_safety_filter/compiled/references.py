"""Named tuples of arrays that kernels take by reference.

Numba passes a tuple by value: Python unpacks each of its arrays on every call, and one kernel
copies them all to call another. A step would spend a tenth of its time on that. So such a tuple
keeps a table of where its arrays are, and kernels are given the table's address alone.
"""

import functools
import zlib
from collections.abc import Iterator
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate

Class = TypeVar("Class", bound=type)


def by_reference(named_tuple: Class) -> Class:
    """Decorate a NamedTuple whose fields are contiguous arrays, or tuples that are so decorated.

    A kernel can read its fields by name. It cannot unpack one, build one or return one.
    """
    kept = {name: getattr(named_tuple, name) for name in ("__module__", "__doc__")}
    return cast(Class, type(named_tuple.__name__, (_Tabled, named_tuple), kept))


class _Tabled(tuple):
    """Its table has the address and then the shape of each array. A nested tuple's is inline."""

    _fields: tuple[str, ...]

    @functools.cached_property
    def address(self) -> int:
        # If two threads get here, both use the table that is kept.
        table = vars(self).setdefault("table", np.fromiter(self._words(), np.uintp))
        return int(table.ctypes.data)

    def __reduce__(self) -> tuple[type, tuple]:
        """A copy has arrays of its own, so it leaves the table behind."""
        return type(self), tuple(self)

    def _words(self) -> Iterator[int]:
        for name, value in zip(self._fields, self, strict=True):
            if isinstance(value, _Tabled):
                yield from value._words()
            elif isinstance(value, np.ndarray) and value.flags.c_contiguous:
                yield from (value.ctypes.data, *value.shape)
            else:
                raise TypeError(f"{type(self).__name__}.{name} must be a contiguous array.")


class Reference(types.Type):
    """What Numba sees of such a tuple. Its name spells out the layout, for the cache's sake.

    Attributes:
        members: The type of each field, and where it begins in the table.
        length: Of the table.
    """

    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.members: dict[str, tuple[Any, int]] = {}
        self.length = 0
        for field, kind in fields.items():
            self.members[field] = kind, self.length
            self.length += kind.length if isinstance(kind, Reference) else 1 + kind.ndim
        super().__init__(f"{name}({', '.join(f'{k}: {kind}' for k, kind in fields.items())})")

    @property
    def mangling_args(self) -> tuple[str, tuple]:
        """In the names of compiled functions, a checksum stands for the layout."""
        return self.name.partition("(")[0], (zlib.crc32(self.name.encode()),)


@extending.typeof_impl.register(_Tabled)
def _type_of(value: _Tabled, context: Any) -> Reference:
    fields = dict(zip(value._fields, map(numba.typeof, value), strict=True))
    return Reference(type(value).__name__, fields)


@extending.register_model(Reference)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, models: Any, kind: Reference) -> None:
        super().__init__(models, kind, models.lookup(types.intp).get_value_type().as_pointer())


@extending.unbox(Reference)
def _unbox(kind: Reference, value: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr(value, _kept_string("address", c))
    failed, pointer = cgutils.is_null(c.builder, address), c.context.get_value_type(kind)
    table = cgutils.alloca_once(c.builder, pointer, zfill=True)
    with c.builder.if_then(c.builder.not_(failed), likely=True):
        c.builder.store(c.builder.bitcast(c.pyapi.long_as_voidptr(address), pointer), table)
        c.pyapi.decref(address)
    return extending.NativeValue(c.builder.load(table), is_error=failed)


def _kept_string(name: str, c: Any) -> Any:
    """Make a Python string once. As an attribute's name, a new one is slow to look up."""
    module = c.builder.module
    kept = cgutils.add_global_variable(module, c.pyapi.pyobj, module.get_unique_name(name))
    kept.linkage, kept.initializer = "internal", c.pyapi.pyobj(None)
    with cgutils.if_unlikely(c.builder, cgutils.is_null(c.builder, c.builder.load(kept))):
        text = c.context.insert_const_string(module, name)
        c.builder.store(c.pyapi.string_from_string(text), kept)
    return c.builder.load(kept)


@extending.infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, field: str) -> Any:  # type: ignore[override]
        return kind.members[field][0] if field in kind.members else None


@extending.lower_getattr_generic(Reference)
def _read_field(context: Any, builder: Any, kind: Reference, table: Any, field: str) -> Any:
    member, start = kind.members[field]
    if isinstance(member, Reference):
        return cgutils.gep_inbounds(builder, table, start)
    address, *shape = words = [
        builder.load(cgutils.gep_inbounds(builder, table, start + word))
        for word in range(1 + member.ndim)
    ]
    for word in words:  # else LLVM would read it again after each write to an array
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
    item = context.get_data_type(member.dtype)
    strides = [context.get_constant(types.intp, context.get_abi_sizeof(item))]
    for extent in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], extent))
    array = context.make_array(member)(context, builder)
    data = builder.inttoptr(address, item.as_pointer())
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
    )
    return array._getvalue()
