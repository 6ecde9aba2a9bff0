"""Turn the numba functions into one self-contained LLVM module, which runs without numba."""

from collections.abc import Callable, Mapping

import llvmlite.binding as llvm
import numba

from mpisync.kernels.job import JOB
from mpisync.kernels.simd import Record, compiled
from mpisync.kernels.target import target

JOB_TYPE = numba.from_dtype(JOB)


def build_module(functions: Mapping[str, Callable[[Record], int]]) -> llvm.ModuleRef:
    """Each function is exported under its key, as `int key(int64 *result, void **exception, JOB *)`, numba's way."""
    module = llvm.parse_assembly("")
    for name, function in functions.items():
        dispatcher = compiled(function)
        dispatcher.compile((JOB_TYPE,))
        part = llvm.parse_assembly(dispatcher.inspect_llvm((JOB_TYPE,)))
        for symbol in (*part.functions, *part.global_variables):
            if symbol.name == dispatcher.overloads[JOB_TYPE,].fndesc.mangled_name:
                symbol.name = name
            elif not symbol.is_declaration:
                symbol.linkage = "internal"
        module.triple, module.data_layout = part.triple, part.data_layout
        module.link_in(part)
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.add_merge_functions_pass()
    passes.add_strip_dead_prototype_pass()
    passes.run(module, llvm.create_pass_builder(target().machine(), llvm.create_pipeline_tuning_options()))
    return module
