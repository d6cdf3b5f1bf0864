"""The loops over runs and steps that call a compiled step. They are the same for every kernel.

A driver is ``routine(table, first_run, last_run, first_step, last_step, work)``. The table holds a
`Header`, and then four lists, each with an entry for every argument and result: the NumPy array,
its strides in bytes between runs and between steps, and the size of a row. Rows are contiguous.
In a recurrence the first argument is updated in place.
"""

from typing import Generic, NamedTuple, TypeVar

from ecoobs.graph.jit.builder import Builder, vector
from ecoobs.graph.jit.engine import DATA_FIELD

_T = TypeVar("_T")
_WIDTH = 4  # addresses that are advanced by one instruction
_PARAMETERS = (
    "i64 %table, i64 %first_run, i64 %last_run, i64 %first_step, i64 %last_step, i64 %work"
)


class Header(NamedTuple, Generic[_T]):
    """The start of a table."""

    step: _T  # the address of the routine ``step(base, offsets)``
    offsets: _T  # the address of its offsets, for `staged`
    arguments: _T
    arrays: _T  # the number of arguments and results
    recurrent: _T


class _Driver(Builder):
    def read_header(self) -> Header[str]:
        header = Header(*self.fields("%table", len(Header._fields)))
        start = self.at("%table", len(header))
        self._lists = [self.at(start, header.arrays, 8 * i) for i in range(4)]
        return header

    def entry(self, i: str | int) -> list[str]:
        """Give an array's address, its two strides, and the size of its rows."""
        array, *others = (self.load(self.at(start, i)) for start in self._lists)
        return [self.load(self.add(array, DATA_FIELD)), *others]

    def call_step(self, header: Header[str], base: str | int, offsets: str) -> None:
        self.do(f"call void {self.pointer(header.step)}(i64 {base}, i64 {offsets})")


def direct_size(sizes: list[int]) -> int:
    """Give the floats of work memory that `direct` needs, before the scratch memory."""
    return 3 * (len(sizes) + _WIDTH) + sizes[0]


def direct() -> str:
    """Write the driver whose step reads and writes the arrays themselves, one run at a time.

    The work memory holds the addresses of the arrays and of the scratch memory, what is added to
    them after an even step, and what after an odd one. A second buffer for the carry follows, and
    then the scratch memory. In a recurrence the two buffers change places at every step.
    """
    b, kind = _Driver(), vector(_WIDTH, "i64")
    with b.function(_PARAMETERS):
        header = b.read_header()
        size = b.add(header.arrays, _WIDTH)
        even, odd, spare = (b.at("%work", size, 8 * i) for i in (1, 2, 3))
        carry, carry_stride, _, carry_size = b.entry(0)
        b.store(b.at("%work", header.arrays), b.at(spare, carry_size))
        with b.loop("%first_run", "%last_run") as run:
            with b.loop(0, header.arrays) as i:
                address, run_stride, step_stride, _ = b.entry(i)
                start = b.at(b.at(address, run, run_stride), "%first_step", step_stride)
                b.store(b.at("%work", i), start)
                b.store(b.at(even, i), step_stride)
                b.store(b.at(odd, i), step_stride)
            own = b.at(carry, run, carry_stride)
            with b.when(f"icmp ne i64 {header.recurrent}, 0"):
                b.store(b.at("%work", header.arguments), spare)
                there, back = b.let(f"sub i64 {spare}, {own}"), b.let(f"sub i64 {own}, {spare}")
                for increments, first, second in ((even, there, back), (odd, back, there)):
                    b.store(increments, first)
                    b.store(b.at(increments, header.arguments), second)
            with b.loop(0, b.let("sub i64 %last_step, %first_step")) as step:
                b.call_step(header, 0, "%work")
                increments = b.at(even, b.let(f"and i64 {step}, 1"), b.at(0, size))
                with b.loop(0, header.arrays, _WIDTH) as i:
                    addresses, by = (b.load(b.at(each, i), kind) for each in ("%work", increments))
                    b.store(b.at("%work", i), b.let(f"add {kind} {addresses}, {by}"), kind)
            with b.when(f"icmp eq i64 {b.load('%work')}, {spare}"):
                b.copy(own, spare, b.at(0, carry_size))
    return b.text()


def staged(lanes: int) -> str:
    """Write the driver whose step works on copies in the work memory, one run in each lane.

    Lanes beyond the last run repeat it, so every run meets the same instructions.
    """
    b, kind, width = _Driver(), vector(lanes), 8 * lanes

    def stage(i: str | int) -> str:
        return b.add("%work", b.load(b.at(header.offsets, i)))

    def rows(i: str | int, step: str | int) -> tuple[list[str], str]:
        address, run_stride, step_stride, size = b.entry(i)
        start = b.at(address, step, step_stride)
        return [b.at(start, run, run_stride) for run in runs], size

    def gather(i: str, step: str) -> None:
        (sources, size), target = rows(i, step), stage(i)
        if lanes == 1:
            b.copy(target, sources[0], b.at(0, size))
            return
        with b.loop(0, size) as j:
            values = "poison"
            for lane, source in enumerate(sources):
                value = b.load(b.at(source, j), "double")
                values = b.let(f"insertelement {kind} {values}, double {value}, i32 {lane}")
            b.store(b.at(target, j, width), values, kind)

    def scatter(i: str | int, step: str | int) -> None:
        (targets, size), source = rows(i, step), stage(i)
        if lanes == 1:
            b.copy(targets[0], source, b.at(0, size))
            return
        with b.loop(0, size) as j:
            for lane, target in enumerate(targets):
                b.store(b.at(target, j), b.load(b.at(b.at(source, j, width), lane)))

    with b.function(_PARAMETERS):
        header = b.read_header()
        recurrent = f"icmp ne i64 {header.recurrent}, 0"
        with b.loop("%first_run", "%last_run", lanes) as first:
            runs = [b.least(b.add(first, lane), b.add("%last_run", -1)) for lane in range(lanes)]
            with b.loop("%first_step", "%last_step") as step:
                with b.loop(0, header.arguments) as i:
                    # An argument that is the same as before is still in place.
                    _, run_stride, step_stride, _ = b.entry(i)
                    new_run = b.let(f"icmp eq i64 {step}, %first_step")
                    unread = b.let(f"icmp eq i64 {first}, %first_run")
                    differs = b.let(f"select i1 {unread}, i64 1, i64 {run_stride}")
                    moved = b.let(f"select i1 {new_run}, i64 {differs}, i64 0")
                    with b.when(f"icmp ne i64 {b.let(f'or i64 {moved}, {step_stride}')}, 0"):
                        gather(i, step)
                b.call_step(header, "%work", header.offsets)
                with b.loop(b.add(header.arguments, header.recurrent), header.arrays) as i:
                    scatter(i, step)
                with b.when(recurrent):
                    *_, size = b.entry(0)
                    b.copy(stage(0), stage(header.arguments), b.at(0, size, width))
            with b.when(recurrent):
                scatter(0, 0)
    return b.text()
