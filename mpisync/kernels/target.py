"""The processor that the kernels are compiled for."""

import os
import platform
from functools import cache
from typing import NamedTuple

import llvmlite.binding as llvm

from mpisync.errors import InputError

# The x86-64 levels that MPISYNC_CPU may name, with their register width in bits and a feature that they need.
LEVELS = {
    "x86-64": (128, "sse2"),
    "x86-64-v2": (128, "sse4.2"),
    "x86-64-v3": (256, "avx2"),
    "x86-64-v4": (512, "avx512f"),
}


class Target(NamedTuple):
    triple: str
    cpu: str
    features: str
    register_bits: int

    def machine(self) -> llvm.TargetMachine:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        target = llvm.Target.from_triple(self.triple)
        relocation = "pic" if target.name.startswith("ppc") else "default"
        return target.create_target_machine(self.cpu, self.features, 3, relocation, "jitdefault", jit=True)


@cache
def target() -> Target:
    """This processor, or the lesser x86-64 level that MPISYNC_CPU names."""
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot tell on every system
        features = llvm.FeatureMap()
    if level := os.environ.get("MPISYNC_CPU"):
        usable = [name for name, (_, needed) in LEVELS.items() if features.get(needed)]
        if level not in usable:
            raise InputError(f"MPISYNC_CPU={level} is not one that this {platform.machine()} processor runs: {usable}")
        return Target(llvm.get_process_triple(), level, "", LEVELS[level][0])
    bits = 512 if features.get("avx512f") else 256 if features.get("avx2") else 128
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features.flatten(), bits)
