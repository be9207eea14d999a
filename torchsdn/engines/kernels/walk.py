"""The generated kernel of the dense and tree engines: listeners go in packets, one in each lane, past their speakers.

Under a tree a packet is a leaf.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial, reduce
from typing import NamedTuple

from torchsdn.engines.kernels.tally import Layout, table
from torchsdn.formulas.code import Code, field
from torchsdn.formulas.expression import (
    DOUBLE,
    FALSE,
    TRUE,
    TRUTH,
    WHOLE,
    Expr,
    apply,
    constant,
    load,
    nodes,
    ramp,
    smaller,
    symbol,
    where,
)
from torchsdn.formulas.intervals import Interval
from torchsdn.formulas.pairs import Terms

# Listeners in a packet, and the most speakers in one visit. So few terms can be added plainly.
LANES = 16
_DEEPEST, _LARGEST_SIFTED, _LONG_FORMULA = 64, 2 * LANES, 200


class Packet(NamedTuple):
    code: Code
    job: Expr
    run: Expr
    agents: Expr
    present: Expr  # the last packet has lanes without a listener
    #: What the listeners' symbols stand for. A stored dual's value still has the symbol j in it.
    values: dict[Expr, Expr]


class Cell(NamedTuple):
    number: Expr  # among those of all the runs
    members: Expr
    box: dict[Expr, Interval]


class Speaker(NamedTuple):
    turn: Expr  # within the visit
    values: dict[Expr, Expr]


class Task:
    """What a packet does with its speakers. Each method writes code."""

    #: Whether a cell of equal states may be visited as one speaker that counts many times.
    lumps = False
    #: Whether to begin at the packet's own leaf, so as to know early what is near. The order of a listener's sums then
    #: depends on its packet.
    outwards = False
    #: Whether a first pass over a small cell picks the speakers who may matter, in place of the cell's test.
    sifts = False

    def __init__(self, packet: Packet) -> None:
        self.packet, self.code, self.wanted = packet, packet.code, packet.present

    def settle(self, cell: Cell, wanted: Expr) -> Expr:
        """Deal with a whole cell for those of the ``wanted`` lanes that need not open it, and return which they are."""
        raise NotImplementedError

    def surely_near(self, cell: Cell) -> Expr:
        """For which lanes nothing within the cell could be settled, so that its parts need no test."""
        return FALSE

    def may_matter(self, speakers: dict[Expr, Expr]) -> Expr:
        """With a speaker in each lane: which of them some listener may need. It is asked only if the task ``sifts``."""
        return TRUE

    def begin_visit(self, wanted: Expr) -> None:
        """The visit counts for the ``wanted`` lanes alone."""
        self.wanted = wanted

    def meet(self, speaker: Speaker, other: Expr) -> None:
        """``other`` holds for the listeners that are not the speaker."""
        raise NotImplementedError

    def end_visit(self, times: Expr | None, again: Callable[[], AbstractContextManager[Speaker]]) -> None:
        """``again`` opens another loop over the same speakers."""

    def finish(self, sound: Expr) -> None:
        raise NotImplementedError


class Route(NamedTuple):
    tree: bool
    layout: Layout
    #: Whether only some of a tree's points listen.
    some_rows: bool = False


def speaker_parts(terms: Terms, by_rank: bool) -> list[Expr]:
    """What a tree's cells keep the range of, besides the states."""
    return list(dict.fromkeys([*terms.of_speaker, *[symbol("j", WHOLE)] * by_rank]))


class Walk:
    def __init__(self, terms: Terms, route: Route, parts: list[Expr], words: Expr | None = None) -> None:
        """``words`` of ``scratch`` are for the task."""
        self.code = code = Code(LANES)
        self._terms, self._route, self._parts = terms, route, parts
        # A second copy of a long formula would double the time to compile it, and save next to nothing.
        self._long = len(nodes([terms.g, *terms.slopes])) > _LONG_FORMULA
        self._stack = code.scratch(constant(_DEEPEST, WHOLE))
        self.scratch = self._stack if words is None else code.scratch(words)

    def write(self, begin: Callable[[Packet], Task]) -> Code:
        code, packets = self.code, field("packets")
        with code.each(code.first, code.last) as job:
            self._run, slots = code.now(job / packets), ramp(apply("fmod", job, packets) * LANES)
            self._start, present = code.now(self._run * field("n")), code.now(slots < field("rows"))
            self._places = slots if self._route.tree else slots + field("first_row")
            if self._route.some_rows:
                self._places = load(field("places"), slots + self._run * field("rows"), WHOLE, present)
            agents = code.now(self._agent(self._places, present))
            code.hoist([self._places])
            task = begin(Packet(code, job, self._run, agents, present, self._listeners(agents, present)))
            sound = load(field("finite"), self._run, TRUTH) if self._route.tree else TRUE
            if self._route.tree:
                with code.when(sound):
                    self._through_tree(task, present)
            else:
                self._visit(task, constant(0, WHOLE), field("n"), present, None)
            task.finish(sound)
        return code

    def _agent(self, place: Expr, mask: Expr = TRUE) -> Expr:
        return load(field("agents"), place + self._start, "u32", mask) if self._route.tree else place

    def _state(self, name: str, place: Expr, mask: Expr = TRUE) -> dict[Expr, Expr]:
        kind, d, first = self._terms.kind, self._terms.d, (place + self._start) * self._terms.d
        return {symbol(name, kind, axis): load(field("points"), first + axis, kind, mask) for axis in range(d)}

    def _listeners(self, agents: Expr, present: Expr) -> dict[Expr, Expr]:
        kind, j = self._terms.kind, symbol("j", WHOLE)
        values = {symbol("i", WHOLE): agents, **self._state("xi", self._places, present)}
        values |= self._route.layout.bound(kind, self._run, agents, j, present)
        values[symbol("mass", kind)] = table("masses", kind, self._run, j)
        if self._terms.stores:
            values[symbol("mu", kind)] = load(field("mu"), (agents + self._start) * field("n") + j, kind, present)
        return values

    def _visit(self, task: Task, first: Expr, last: Expr, wanted: Expr, times: Expr | None, sure: Expr = TRUE) -> None:
        """``sure`` says that all these speakers are known to matter."""
        code = self.code
        with code.each(first, last, LANES) as tile:
            end = smaller(tile + LANES, last)
            chosen = self._sifted(task, tile, end, sure) if task.sifts else None
            speakers = partial(self._speakers, tile, end, chosen)
            with code.when(TRUE if chosen is None else ~chosen.equals(0)):
                task.begin_visit(wanted)
                # Most tiles hold none of the listeners, and their loop need not look out for them.
                for careful in [True] if self._long else code.either(wanted & self._among(tile, tile + LANES)):
                    with speakers() as speaker:
                        task.meet(speaker, ~self._places.equals(tile + speaker.turn) if careful else TRUE)
                task.end_visit(times, speakers)

    def _sifted(self, task: Task, first: Expr, last: Expr, sure: Expr) -> Expr:
        """A bit for each of these speakers who may matter."""
        code = self.code
        chosen = code.variable(apply("shl", 1, last - first) - 1)
        with code.when(~sure & (last - first).equals(LANES)):
            code[chosen] = code.bits(task.may_matter(self._speaker(ramp(first))))
        return code[chosen]

    def _among(self, first: Expr, last: Expr) -> Expr:
        """Which listeners are among these speakers. Where the packet is a leaf, all are or none."""
        place = self._places.args[0] if self._route.tree and not self._route.some_rows else self._places
        return (place >= first) & (place < last)

    @contextmanager
    def _speakers(self, first: Expr, last: Expr, chosen: Expr | None) -> Iterator[Speaker]:
        with self.code.each(0, last - first) if chosen is None else self.code.each_bit(chosen) as turn:
            yield Speaker(turn, self._speaker(first + turn))

    def _speaker(self, place: Expr) -> dict[Expr, Expr]:
        return {symbol("j", WHOLE): self._agent(place), **self._state("xj", place)}

    def _span(self, cell: Expr) -> list[Expr]:
        """Its first point, the one after its last, and the cell after its descendants."""
        return [load(field("spans"), cell * 3 + column, WHOLE) for column in range(3)]

    def _through_tree(self, task: Task, present: Expr) -> None:
        code, zero = self.code, constant(0, WHOLE)
        home, cell, depth = code.lane(self._places, 0), code.variable(zero), code.variable(zero)
        with code.loop(lambda: self._span(at := code[cell])[2] > at + 1 if task.outwards else FALSE):
            _, middle, right = self._span(left := code[cell] + 1)
            code.write(self._stack, code[depth], where(home < middle, right, left))
            code[cell], code[depth] = where(home < middle, left, right), code[depth] + 1
        code.write(self._stack, code[depth], code[cell])
        with code.loop(lambda: code[depth] >= 0):
            code[cell] = root = code.read(self._stack, code[depth], WHOLE)
            # A lane that has settled a cell sits out that cell's descendants.
            end, resume = code.now(self._span(root)[2]), code.variable(zero, True)
            with code.loop(lambda: code[cell] < end):
                at = code[cell]
                first, last, after = map(code.now, self._span(at))
                inside, wanted = self._among(first, last), present & (code[resume] <= at)
                found, whole = self._cell(at, last - first), code.variable(FALSE)
                # A cell that holds all its listeners is opened without a test, and so is one that will be sifted.
                sifted = last - first <= _LARGEST_SIFTED if task.sifts else FALSE
                with code.when(outside := code.now(wanted & ~inside & ~sifted)):
                    settled = code.now(task.settle(found, outside))
                    code[resume] = where(settled, after, code[resume])
                    code[whole] = ~code.some(wanted & ~settled & ~task.surely_near(found))
                wanted = code.now(present & (code[resume] <= at))
                lump = self._is_point(found) & ~code.some(wanted & inside) if task.lumps else FALSE
                opened, leaf = code.some(wanted), lump | code[whole] | sifted | after.equals(at + 1)
                code[cell] = where(opened & ~leaf, at + 1, after)
                with code.when(opened & leaf):
                    times = where(lump, last - first, 1).to(DOUBLE) if task.lumps else None
                    self._visit(task, first, where(lump, first + 1, last), wanted, times, code[whole])
            code[depth] -= 1

    def _cell(self, cell: Expr, members: Expr) -> Cell:
        kind, d, number = self._terms.kind, self._terms.d, self.code.now(self._run * field("cells") + cell)
        box = {
            symbol("xj", kind, axis): Interval(
                *(load(field("boxes"), number * (2 * d) + axis + side, kind) for side in (0, d))
            )
            for axis in range(d)
        }
        for place, part in enumerate(self._parts):
            low, high = (
                load(field("ranges"), (number * len(self._parts) + place) * 2 + side, DOUBLE) for side in (0, 1)
            )
            box[part] = Interval(low.to(part.kind), high.to(part.kind), apply("unordered", low, high))
        return Cell(number, members, box)

    def _is_point(self, cell: Cell) -> Expr:
        return reduce(Expr.__and__, (low.equals(high) for low, high, _ in cell.box.values()))
