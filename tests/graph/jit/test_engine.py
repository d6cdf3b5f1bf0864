import re

import casadi as ca
import pytest

from ecoobs.graph.jit import drivers, elementary, engine, expressions
from ecoobs.graph.jit.matrices import routines

# A Mach-O name starts with an underscore. On Windows, llvmlite writes ELF for every target.
REFERENCE = r"\t(?:callq\t|bl\t_?|adrp\tx\d+, _|movabsq\t\$)([a-z_]\w+)"


@pytest.mark.parametrize("triple", ["x86_64-pc-windows-msvc-elf", "arm64-apple-darwin"])
def test_code_for_other_systems_needs_only_symbols_that_are_registered(use, triple):
    use("quick")
    llvm = engine._llvm()
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        machine = llvm.Target.from_triple(triple).create_target_machine(opt=0, jit=True)
    except RuntimeError:
        pytest.skip("this llvmlite has no such target")
    x = ca.SX.sym("x", 40)
    values = ca.vertcat(ca.floor(x), ca.ceil(x), ca.sqrt(x), ca.sign(x), ca.fmin(x, 1), x**x)
    called = set()
    for text in [
        expressions.write(ca.Function("f", [x], [values]), lanes=4),
        drivers.direct(),
        drivers.staged(4),
        elementary.routine(ca.OP_EXP, 4),
        elementary.routine(ca.OP_LOG, 4),
        routines.product(8, 4, False),
    ]:
        assembly = machine.emit_assembly(llvm.parse_assembly(text))
        called.update(re.findall(REFERENCE, assembly))
    assert "memcpy" in called
    assert called <= {*engine._IMPLICIT, "__chkstk", "routine"}
