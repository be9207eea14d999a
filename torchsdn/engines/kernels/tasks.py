"""What a packet of listeners can do on its walk: add up its sums, find its nearest, or list its links."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import reduce

from torchsdn.engines.kernels.tally import (
    ZERO,
    Column,
    Layout,
    Tally,
    add_pair,
    bound_to,
    columns_of,
    table,
    write_totals,
)
from torchsdn.engines.kernels.walk import LANES, Cell, Packet, Speaker, Task
from torchsdn.formulas.code import Variable, field
from torchsdn.formulas.expression import (
    DOUBLE,
    FALSE,
    SINGLE,
    TRUE,
    WHOLE,
    Expr,
    added,
    constant,
    larger,
    load,
    nodes,
    ramp,
    smaller,
    substitute,
    symbol,
    where,
)
from torchsdn.formulas.intervals import Interval, ceiling, enclose
from torchsdn.formulas.pairs import Terms

# All the cells that a listener leaves out may change a sum by this share of its terms' size: half a rounding.
_NEGLIGIBLE = {DOUBLE: 2.0**-54, SINGLE: 2.0**-25}
# A larger cell is still opened, since it may hold a cluster of equal states.
_LARGEST_UNTESTED = 8 * LANES
_AT_A_TIME, _LIGHT_NODES = 6, 8


def _before(g: Expr, j: Expr, other_g: Expr, other_j: Expr) -> Expr:
    return (g < other_g) | (g.equals(other_g) & (j < other_j))


def _values(packet: Packet, terms: Terms, by_rank: bool) -> dict[Expr, Expr]:
    """Under ``Nearest``, a pair is linked if it comes no later than the last that ``Ranking`` has kept."""
    if not by_rank:
        return packet.values
    row = packet.run * field("n") + packet.agents
    last_g, last_j = (
        load(field(name), row, kind, packet.present) for name, kind in (("last_g", terms.kind), ("last_j", WHOLE))
    )
    (g,) = substitute([terms.g], packet.values)
    return packet.values | {symbol("mu", terms.kind): _before(g, symbol("j", WHOLE), last_g, last_j + 1).to(terms.kind)}


def _is_light(column: Column) -> bool:
    """Whether it is a coordinate's sum, whose term takes only a few operations."""
    if not column.name.startswith(("force", "curvature")):
        return False
    return sum(bool(node.uses) for node in nodes([column.value])) <= _LIGHT_NODES


def _never(truth: Interval) -> Expr:
    return ~truth.high & ~truth.doubt


class Summing(Task):
    """``ball`` is the dual's side if whole cells can be added from their moments, and otherwise 0."""

    def __init__(
        self,
        packet: Packet,
        terms: Terms,
        layout: Layout,
        curvature: bool,
        by_rank: bool,
        ball: int,
        tree: bool,
        scratch: Expr,
    ) -> None:
        super().__init__(packet)
        code, self._terms, self._layout, self._ball = packet.code, terms, layout, ball
        self._values, self._weights = _values(packet, terms, by_rank), scratch
        columns = columns_of(terms, curvature, symbol("mass", terms.kind) if layout.mass else None)
        # A ball's sizes follow from its other sums.
        columns = [column for column in columns if not (ball and column.name == "size")]
        light = [column for column in columns if terms.d > _AT_A_TIME and _is_light(column)]
        # One weight is kept for each pair.
        later = [column.name for column in light if (column.mask, column.factor) == (light[0].mask, light[0].factor)]
        columns = bound_to(columns, self._values)
        code.hoist(expr for column in columns for expr in column[1:4])
        self._tallies = {column.name: Tally(code, column.exact) for column in columns}
        # More sums than registers would go through memory at every pair. Those that cost little wait for a visit's end.
        self._columns = [column for column in columns if column.name not in later]
        self._deferred = [column for column in columns if column.name in later]
        # Sifting needs one box round the listeners. Where whole cells are added, few speakers are met in vain.
        self.sifts = tree and terms.flat and not (ball or terms.by_mean or by_rank) and "i" not in terms.uses
        own = (name for name in self._values if name.uses & terms.uses & {"xi", "bound"})
        self._listeners = {name: self._span(self._values[name]) for name in own if self.sifts}
        self.outwards = not terms.flat
        self.lumps = not (layout.mass or by_rank or "j" in terms.uses)
        self._signed = {f"force{axis}": slope for axis, slope in enumerate(terms.slopes)}
        self._signed |= {f"curvature{axis}": bend for axis, bend in enumerate(terms.bends) if curvature}
        # Under a smooth dual: how large the terms of each sum are known to be.
        names = [*self._signed, "degree", "size"] if tree and not terms.flat else []
        self._scales = {name: Tally(code, False) for name in names}

    def _zeros(self, columns: list[Column]) -> dict[str, Variable]:
        names = dict.fromkeys(column.name for column in columns)
        return {name: self.code.variable(constant(0, self._terms.kind), True) for name in names}

    def _span(self, value: Expr) -> Interval:
        """Over the listeners."""
        code, present = self.code, self.packet.present
        low, high = (code.across(where(present, value, code.lane(value, 0)), op) for op in ("min", "max"))
        return Interval(low, high)

    def may_matter(self, speakers: dict[Expr, Expr]) -> Expr:
        terms = self._terms
        g, linked, tie = enclose(substitute([terms.g, terms.linked, terms.near_tie], speakers), self._listeners)
        return g.unsure() | ~_never(linked) | ~_never(tie)

    def begin_visit(self, wanted: Expr) -> None:
        super().begin_visit(wanted)
        self._partial = self._zeros(self._columns)

    def meet(self, speaker: Speaker, other: Expr) -> None:
        add_pair(self.code, self._partial, bound_to(self._columns, speaker.values), other)
        for _, mask, factor, *_ in bound_to(self._deferred[:1], speaker.values):
            self.code.write(self._weights, ramp(speaker.turn * LANES), where(other & mask, factor, 0))

    def end_visit(self, times: Expr | None, again: Callable[[], AbstractContextManager[Speaker]]) -> None:
        self._tally(self._partial, times)
        for first in range(0, len(self._deferred), _AT_A_TIME):
            sums = self._zeros(columns := self._deferred[first : first + _AT_A_TIME])
            with again() as speaker:
                weight = self.code.read(self._weights, ramp(speaker.turn * LANES), self._terms.kind)
                weighed = [column._replace(mask=~weight.equals(0), factor=weight) for column in columns]
                add_pair(self.code, sums, bound_to(weighed, speaker.values), TRUE)
            self._tally(sums, times)

    def _tally(self, sums: dict[str, Variable], times: Expr | None) -> None:
        for name, partial in sums.items():
            value = where(self.wanted, self.code[partial].to(DOUBLE), 0) * (1 if times is None else times)
            self._tallies[name].add(value)
            if name in self._scales:
                self._scales[name].add(abs(value))

    def _moment(self, cell: Expr, column: int) -> Expr:
        return load(field("moments"), cell * (2 * self._terms.d + 2) + column, DOUBLE)

    def _heard(self, cell: Expr, members: Expr) -> Expr:
        return self._moment(cell, 2 * self._terms.d + 1) if self._layout.mass else members.to(DOUBLE)

    def settle(self, cell: Cell, wanted: Expr) -> Expr:
        terms, code = self._terms, self.code
        roots = [terms.g, terms.linked, terms.near_tie, *self._signed.values()]
        g, linked, tie, *slopes = enclose(substitute(roots, self._values), cell.box)
        wanted, heard = wanted & ~g.unsure() & _never(tie), self._heard(cell.number, cell.members)
        if terms.flat:
            whole = code.now(wanted & linked.low & ~linked.doubt) if self._ball or terms.by_mean else None
            if whole is not None:
                with code.when(whole):
                    (self._add_moments if self._ball else self._add_mean)(cell, heard, whole)
            return wanted & _never(linked) if whole is None else whole | (wanted & _never(linked))
        # A cell's share of what may be left out is its share of the agents.
        largest, doubt = ceiling(substitute([terms.weight], self._values)[0], cell.box)
        most = largest.to(DOUBLE) * (
            self._heard(self.packet.run * field("cells"), field("n")) / _NEGLIGIBLE[terms.kind]
        )
        sizes = {
            name: where(slope.unsure(), math.nan, slope.size())
            for name, slope in zip(self._signed, slopes, strict=True)
        }
        sizes |= {"degree": constant(1, terms.kind), "size": g.high - g.low}
        faint = reduce(
            Expr.__and__, (most * size.to(DOUBLE) <= self._scales[name].total() for name, size in sizes.items())
        )
        settled = code.now(wanted & ~doubt & (g.size() < 2.0**60) & (faint | most.equals(0)))
        with code.when(settled):
            for name, value in zip(
                ("energy", "size"), substitute(terms.of_g, {symbol("g", terms.kind): g.low}), strict=True
            ):
                self._tallies[name].add(where(settled, heard * value.to(DOUBLE), 0))
        return settled

    def surely_near(self, cell: Cell) -> Expr:
        if self._ball or self._terms.by_mean or not self._terms.flat:
            return FALSE
        (linked,) = enclose(substitute([self._terms.linked], self._values), cell.box)
        return linked.low & (cell.members <= _LARGEST_UNTESTED)

    def _add_mean(self, cell: Cell, heard: Expr, whole: Expr) -> None:
        terms, kind = self._terms, self._terms.kind
        mean = {symbol("xj", kind, axis): self._moment(cell.number, axis).to(kind) for axis in range(terms.d)}
        g, size, *slopes = substitute([terms.g, terms.g_size, *self._signed.values()], self._values)
        found = dict(zip(["energy", *self._signed], substitute([g, *slopes], mean), strict=True))
        found |= {"degree": constant(1, kind), "size": enclose([size], cell.box)[0].high}
        for name, value in found.items():
            self._tallies[name].add(where(whole, heard * value.to(DOUBLE), 0))

    def _add_moments(self, cell: Cell, heard: Expr, whole: Expr) -> None:
        kind, d = self._terms.kind, self._terms.d
        own = (self._values[symbol("xi", kind, axis)].to(DOUBLE) for axis in range(d))
        gaps = [
            (x - self._moment(cell.number, axis)) - self._moment(cell.number, d + axis) for axis, x in enumerate(own)
        ]
        squares = heard * added(gap * gap for gap in gaps) + self._moment(cell.number, 2 * d)
        energy = (larger if self._ball > 0 else smaller)((squares - heard * self._reach()) * 0.5, 0)
        found = {"degree": heard, "energy": energy}
        for name, value in (found | {f"force{axis}": heard * gap for axis, gap in enumerate(gaps)}).items():
            self._tallies[name].add(where(whole, value, 0))

    def _reach(self) -> Expr:
        bound = self._values[symbol("bound", self._terms.kind)]
        return (bound * bound).to(DOUBLE)

    def finish(self, sound: Expr) -> None:
        code, job, run, agents, present, _ = self.packet
        kind, d, row = self._terms.kind, self._terms.d, agents + (run * field("rows") - field("first_row"))
        sums = {name: code.now(where(sound, tally.total(), math.nan)) for name, tally in self._tallies.items()}
        if self._ball:
            sums["size"] = where(sums["degree"].equals(0), 0, sums["degree"] * self._reach() + sums["energy"])
        code.write(field("degree"), row, sums["degree"].to(kind), present)
        for place, name in enumerate(self._signed):
            code.write(field("force" if place < d else "curvature"), row * d + place % d, sums[name].to(kind), present)
        mass = table("masses", kind, run, agents, present).to(DOUBLE) if self._layout.mass else 1
        write_totals(code, job, {name: where(present, value * mass, ZERO) for name, value in sums.items()}, self._terms)


class Ranking(Task):
    """Keeps each listener's k speakers of lowest (g, j) in order, and writes the last of them."""

    outwards = True

    def __init__(self, packet: Packet, terms: Terms, scratch: Expr) -> None:
        super().__init__(packet)
        code, k, self._kind = packet.code, field("k"), terms.kind
        (self._g,) = substitute([terms.g], packet.values)
        code.hoist([self._g])
        self._rows, start = (scratch, code.now(scratch + k * (8 * LANES))), (constant(math.inf, terms.kind), field("n"))
        with code.each(0, k) as rank:
            for rows, value in zip(self._rows, start, strict=True):
                code.write(rows, ramp(rank * LANES), value)
        self._last = [code.variable(value, True) for value in start]

    def _admits(self, g: Expr, j: Expr) -> Expr:
        return _before(g, j, self.code[self._last[0]], self.code[self._last[1]])

    def settle(self, cell: Cell, wanted: Expr) -> Expr:
        g, j = enclose([self._g, symbol("j", WHOLE)], cell.box)
        return wanted & ~g.unsure() & ~self._admits(g.low, j.low)

    def meet(self, speaker: Speaker, other: Expr) -> None:
        code, (g, j) = self.code, substitute([self._g, symbol("j", WHOLE)], speaker.values)
        with code.when(admitted := code.now(self.wanted & other & self._admits(g, j))):
            # The newcomer takes its place, and each that it pushes down takes the next.
            moving = (
                code.variable(where(admitted, g, math.inf), True),
                code.variable(where(admitted, j, field("n")), True),
            )
            with code.each(0, field("k")) as rank:
                new = [code[variable] for variable in moving]
                old = [
                    code.read(rows, ramp(rank * LANES), value.kind) for rows, value in zip(self._rows, new, strict=True)
                ]
                earlier = _before(*new, *old)
                for side, rows in enumerate(self._rows):
                    code[self._last[side]] = kept = where(earlier, new[side], old[side])
                    code[moving[side]] = where(earlier, old[side], new[side])
                    code.write(rows, ramp(rank * LANES), kept)

    def finish(self, sound: Expr) -> None:
        code, _, run, agents, present, _ = self.packet
        for name, variable in zip(("last_g", "last_j"), self._last, strict=True):
            code.write(field(name), agents + run * field("n"), code[variable], present)


class Listing(Task):
    """Writes each listener's links from its cursor on, and moves the cursor. Without ``speakers`` it only counts."""

    def __init__(self, packet: Packet, terms: Terms, by_rank: bool) -> None:
        super().__init__(packet)
        code, self._row = packet.code, packet.agents + packet.run * field("n")
        self._link = substitute([terms.linked, terms.weight], _values(packet, terms, by_rank))
        code.hoist([*self._link, self._row])
        self._cursor = code.variable(load(field("cursors"), self._row, WHOLE, packet.present), True)

    def settle(self, cell: Cell, wanted: Expr) -> Expr:
        return wanted & _never(enclose(self._link[:1], cell.box)[0])

    def meet(self, speaker: Speaker, other: Expr) -> None:
        code, (linked, weight) = self.code, substitute(self._link, speaker.values)
        linked, cursor = code.now(self.wanted & other & linked), code[self._cursor]
        with code.when(linked & ~field("speakers").equals(0)):
            code.write(field("speakers"), cursor, speaker.values[symbol("j", WHOLE)], linked)
            code.write(field("weights"), cursor, weight, linked)
        code[self._cursor] = cursor + linked.to(WHOLE)

    def finish(self, sound: Expr) -> None:
        self.code.write(field("cursors"), self._row, self.code[self._cursor], self.packet.present)
