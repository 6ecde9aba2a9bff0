"""Turn the numba functions into one self-contained LLVM module, which runs without numba."""

import re
from collections.abc import Callable, Mapping

import llvmlite.binding as llvm
import numba

from mpisync.kernels.job import JOB
from mpisync.kernels.simd import Record, compiled
from mpisync.kernels.target import target

JOB_TYPE = numba.from_dtype(JOB)

# To save registers LLVM would work through one polynomial after another, and each would wait on its own latency.
for option in ("-enable-misched=false", "-instcombine-code-sinking=false"):
    llvm.set_option("", option)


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
                symbol.add_function_attribute("noinline")  # so that it has attributes, which a frame pointer joins
            elif not symbol.is_declaration:
                symbol.linkage = "internal"
                if "mpisync" in symbol.name.partition("B")[0] and symbol.is_function and not _is_inlined(symbol):
                    symbol.add_function_attribute("noinline")
        module.triple, module.data_layout = part.triple, part.data_layout
        module.link_in(part)
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization = tuning.slp_vectorization = False  # the vectors are explicit
    builder = llvm.create_pass_builder(target().machine(), tuning)
    merging = llvm.create_new_module_pass_manager()
    merging.add_merge_functions_pass()  # entry points bring their own copies of what they share
    merging.run(module, builder)
    builder.getModulePassManager().run(module, builder)
    return _with_frame_pointers(module)


def _with_frame_pointers(module: llvm.ModuleRef) -> llvm.ModuleRef:
    """Without one LLVM does not align the stack, and spilled vectors straddle cache lines in every other launch."""
    text = re.sub(r"^attributes #\d+ = \{", r'\g<0> "frame-pointer"="all"', str(module), flags=re.MULTILINE)
    return llvm.parse_assembly(text)


def _is_inlined(function: llvm.ValueRef) -> bool:
    return any(b"alwaysinline" in attribute for attribute in function.attributes)
