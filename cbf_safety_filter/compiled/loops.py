"""A compiler that leaves loops as they are written.

A kernel's loops run over a handful of joints or edges. LLVM expects long ones, and puts tests for
a vectorised and an unrolled version before each. Those cost a tenth of a step, and a fifth of the
time to compile. Numba's own switch would change the user's code too.
"""

from typing import Any

from llvmlite import ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering


class ShortLoops(CompilerBase):
    """Numba's usual passes, with the hints added as they write LLVM's code."""

    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_HintedPass if kind is NativeLowering else kind, description)
            for kind, description in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


class _LoopHints(ir.values.MDValue):
    """LLVM wants such a node to name itself first, so it cannot be compared by its content."""

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init__(self, module: ir.Module) -> None:
        hints = (
            module.add_metadata(["llvm.loop.isvectorized", ir.IntType(32)(1)]),
            module.add_metadata(["llvm.loop.unroll.runtime.disable"]),
        )
        super().__init__(module, [self, *hints], name=str(len(module.metadata)))


class _HintedLower(Lower):
    def lower_function_body(self) -> Any:
        """Hint every branch. LLVM heeds those that close a loop."""
        entry = super().lower_function_body()
        for block in self.function.blocks:
            if isinstance(block.terminator, ir.Branch | ir.ConditionalBranch):
                block.terminator.set_metadata("llvm.loop", _LoopHints(self.module))
        return entry


@register_pass(mutates_CFG=True, analysis_only=False)
class _HintedPass(NativeLowering):
    _name = "cbf_safety_filter_lowering"
    lowering_class = _HintedLower
