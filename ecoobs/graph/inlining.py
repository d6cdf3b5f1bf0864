"""Inlining the calls that CasADi leaves in the derivative of an SX function.

The derivative of a call is a call of another function for each direction. Those of a loop are SX
functions that all call the same further loop. Inlined and merged, it runs once and can be compiled.
"""

from collections.abc import Mapping, Sequence

import casadi as ca


def flattened(function: ca.Function) -> ca.Function:
    """Give an equal function that calls no SX function, and makes no call twice."""
    if not function.is_a("SXFunction") or not _calls_expressions(function):
        return function
    symbols = function.sx_in()
    return ca.Function(function.name(), symbols, ca.cse(_results(function, symbols, {})))


def substituted(function: ca.Function, operations: Mapping[int, ca.Function]) -> ca.Function:
    """Put functions in place of the operations with these codes, in a flattened SX function."""
    symbols = function.sx_in()
    return ca.Function(function.name(), symbols, _results(function, symbols, operations))


def _results(
    function: ca.Function, symbols: Sequence[ca.SX], operations: Mapping[int, ca.Function]
) -> list[ca.SX]:
    results = _replayed(function, [each.nonzeros() for each in symbols], operations)
    return [
        ca.SX(function.sparsity_out(i), ca.vertcat(ca.SX(0, 1), *each))
        for i, each in enumerate(results)
    ]


def _calls_expressions(function: ca.Function) -> bool:
    return any(each.is_a("SXFunction") for each in function.find_functions(0))


def _called(function: ca.Function, entries: Sequence[ca.SX]) -> list[ca.SX]:
    """Give the entries of a function's results, from those of its arguments."""
    rest, arguments = list(entries), []
    for size in map(function.nnz_in, range(function.n_in())):
        arguments.append(rest[:size])
        rest = rest[size:]
    if function.is_a("SXFunction") and _calls_expressions(function):
        return [entry for each in _replayed(function, arguments, {}) for entry in each]
    matrices = [
        ca.SX(function.sparsity_in(i), ca.vertcat(ca.SX(0, 1), *each))
        for i, each in enumerate(arguments)
    ]
    return [entry for each in function.call(matrices) for entry in each.nonzeros()]


def _replayed(
    function: ca.Function,
    arguments: Sequence[Sequence[ca.SX]],
    operations: Mapping[int, ca.Function],
) -> list[list[ca.SX]]:
    results = [[ca.SX(0)] * function.nnz_out(i) for i in range(function.n_out())]
    nodes, work = function.instructions_sx(), dict[int, ca.SX]()
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        source, target = function.instruction_input(k), function.instruction_output(k)
        if code == ca.OP_INPUT:
            work[target[0]] = arguments[source[0]][source[1]]
        elif code == ca.OP_OUTPUT:
            results[target[0]][target[1]] = work[source[0]]
        elif code == ca.OP_CONST:
            work[target[0]] = ca.SX(function.instruction_constant(k))
        elif code == ca.OP_CALL:
            values = _called(nodes[k].which_function(), [work[slot] for slot in source])
            work.update(zip(target, values, strict=True))
        elif code in operations:
            work[target[0]] = operations[code](*(work[slot] for slot in source))
        else:
            operation = ca.SX.unary if len(source) == 1 else ca.SX.binary
            work[target[0]] = operation(code, *(work[slot] for slot in source))
    return results
