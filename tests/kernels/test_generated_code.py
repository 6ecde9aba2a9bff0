"""The hot loops are vectorised, judged by reading the machine code; and every processor computes the same bits."""

import platform
import re
import sys

import llvmlite.binding as llvm
import numba
import numpy as np
import pytest
from support import assert_same_bits, cli, launch, run_file, settings

from mpisync.kernels import compiler
from mpisync.kernels.target import Target, target

pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 machine code")

# An instruction by which each hot loop is known, and how many of them one vector needs.
HOT_LOOPS = {
    "kick and drift": (r"v(rndscale|round)p[sd]", 1),
    "sine and cosine": (r"vfn?m(add|sub)\d+p[sd]", 8),
    "Philox": (r"vpmuludq", 17),
    "Box–Muller": (r"vsqrtp[sd]", 1),
}
SCALAR = re.compile(r"\b(v?(add|sub|mul|div|sqrt|round|rndscale|fn?m(add|sub)\d+)s[sd]|callq?)\b")


def inner_loops(assembly):
    for block in re.finditer(r"^(\.LBB\w+):\n((?:(?!\.LBB\w+:).*\n)*?)\s+j\w+\s+\1$", assembly, re.MULTILINE):
        yield block[2]


def unvectorised(assembly, register):
    """The hot loops that are missing at this register width, or that hold scalar arithmetic or a call."""
    loops, faults = list(inner_loops(assembly)), []
    for name, (instruction, count) in HOT_LOOPS.items():
        found = [loop for loop in loops if len(re.findall(rf"\b{instruction}\s.*%{register}", loop)) >= count]
        if not found or any(SCALAR.search(loop) for loop in found):
            faults.append(name)
    return faults


@pytest.fixture(scope="module", params=["symplectic-double", "symplectic-single", "baoab-double", "heun-double"])
def module(request):
    return compiler.build_module({"advance": compiler.entry_points(request.param)["advance"]})


@pytest.mark.parametrize(("cpu", "register"), [("x86-64-v3", "ymm"), ("skylake-avx512", "zmm"), ("znver4", "zmm")])
def test_hot_loops_use_the_full_vector_width(module, cpu, register):
    assert unvectorised(Target(target().triple, cpu, "", 0).machine().emit_assembly(module.clone()), register) == []


def test_the_check_notices_scalar_code():
    @numba.njit("f8(f8[::1])")
    def plain(theta):
        total = 0.0
        for x in theta:
            total += np.sqrt(np.sin(x - np.rint(x)))
        return total

    assert unvectorised(plain.inspect_asm(plain.signatures[0]), "ymm") == list(HOT_LOOPS)


def test_the_code_needs_nothing_from_numba_or_a_maths_library(module):
    assert [f.name for f in module.functions if f.is_declaration and not f.name.startswith("llvm.")] == []


def test_the_code_compiles_to_vectors_for_arm(module):
    machine = Target("aarch64-unknown-linux-gnu", "neoverse-n1", "", 128).machine()
    retargeted = llvm.parse_assembly(str(module))
    retargeted.triple, retargeted.data_layout = machine.triple, str(machine.target_data)
    assert len(re.findall(r"fmla\s+v\d+\.(2d|4s)", machine.emit_assembly(retargeted))) > 50


@pytest.mark.parametrize(
    ("level", "integrator"),
    [
        ("x86-64-v3", {"scheme": "baoab", "precision": "single"}),
        pytest.param("x86-64-v3", {}, marks=pytest.mark.long),
        pytest.param("x86-64", {"scheme": "baoab"}, marks=pytest.mark.long),
    ],
)
def test_a_lesser_processor_computes_the_same_bits(tmp_path, level, integrator):
    if target().register_bits < 256 and level != "x86-64":
        pytest.skip("this processor has no AVX2")
    file = run_file(tmp_path, settings(model__n=1777, run__time=100, integrator=integrator))
    cli("run", file, "-o", tmp_path / "native.h5")
    cli("run", file, "-o", tmp_path / "lesser.h5", env={"MPISYNC_CPU": level})
    assert_same_bits(tmp_path / "native.h5", tmp_path / "lesser.h5")


def test_a_warm_start_does_not_import_numba(tmp_path):
    script = f"import mpisync, sys; mpisync.run({settings()}, 'out.h5', overwrite=True); print('numba' in sys.modules)"
    assert [launch([sys.executable, "-c", script], cwd=tmp_path).stdout for _ in range(2)][1] == "False\n"
