"""Writing a kernel: loops, branches, variables and stores round the expressions."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from torchsdn.formulas.elementary import taint
from torchsdn.formulas.expression import TRUE, WHOLE, Expr, Operand, apply, constant, load, make, nodes, ramp, where
from torchsdn.formulas.instructions import exact_reciprocal, in_memory, register
from torchsdn.formulas.masks import Masks


def field(name: str, kind: str = WHOLE) -> Expr:
    """A number or an address that the caller passes under this name."""
    return make("field", kind, (), name)


class Variable(NamedTuple):
    place: str
    kind: str
    wide: bool


class Code(Masks):
    """One function ``(frame, first, last, worker)``, which does the jobs from ``first`` to before ``last``."""

    first, last = register(WHOLE, "%first"), register(WHOLE, "%last")

    def _compute(self, node: Expr) -> str:
        if node.op != "panel":
            return super()._compute(node)
        # The last of the ascending edges from low to before high that is at most the key.
        edges, key, *ends = node.args
        low, high = (self.variable(end, node.wide) for end in ends)
        with self.loop(lambda: self[high] - self[low] > 1):
            middle = apply("shr", self[low] + self[high], 1)
            reached = load(edges, middle, key.kind) <= key
            self[low], self[high] = where(reached, middle, self[low]), where(reached, self[high], middle)
        return self._register(self[low])

    def now(self, expr: Expr) -> Expr:
        """Compute it here, and not where it is used."""
        return register(expr.kind, self._register(expr), expr.wide)

    def hoist(self, roots: Iterable[Expr]) -> None:
        """Compute here whatever in these has no symbol left."""
        for node in nodes(roots, lambda node: not node.uses):
            if not node.uses:
                self._operand(node, True)
            elif node.op == "div" and not (node.args[1].uses or node.args[1].wide or node.kind == WHOLE):
                self.hoist([1 / node.args[1], exact_reciprocal(node.args[1])])
            elif node.op in ("max", "min") and not (node.args[1].uses or node.args[1].wide or node.kind == WHOLE):
                self.hoist([taint(node.args[1])])

    def variable(self, start: Expr, wide: bool = False) -> Variable:
        variable = Variable(self._emit(f"alloca {self._type(start.kind, wide)}", self._prologue), start.kind, wide)
        self[variable] = start
        return variable

    def __getitem__(self, variable: Variable) -> Expr:
        place, kind, wide = variable
        return register(kind, self._emit(f"load {self._type(kind, wide)}, ptr {place}"), wide)

    def __setitem__(self, variable: Variable, value: Operand) -> None:
        value = value if isinstance(value, Expr) else constant(value, variable.kind)
        assert value.kind == variable.kind and value.wide <= variable.wide
        self._lines.append(f"store {self._typed(value, variable.wide)}, ptr {variable.place}")

    def scratch(self, words: Expr) -> Expr:
        """The address of so many 64-bit words on the stack. Ask outside every loop."""
        place = self._emit(f"alloca i64, {self._typed(words)}, align 64")
        return register(WHOLE, self._emit(f"ptrtoint ptr {place} to i64"))

    def read(self, address: Expr, offset: Operand, storage: str) -> Expr:
        """As ``load``, from an array that the kernel writes."""
        node = load(address, offset, storage)
        return register(node.kind, self._load(node), node.wide)

    def write(self, address: Expr, offset: Expr, value: Expr, mask: Expr = TRUE) -> None:
        stored, place = self._operand(value, offset.wide), self._place(address, offset, value.kind)
        if offset.wide:
            name = self._masked("store", place, in_memory(value.kind))
            self._call("void", name, stored, place, ("i32", "1"), self._operand(mask, True))
        else:
            self._lines.append(f"store {' '.join(stored)}, {' '.join(place)}, align 1")

    def prefetch(self, address: Expr, offset: Expr, storage: str) -> None:
        # For reading, to be kept, as data.
        flags = [("i32", flag) for flag in "031"]
        self._call("void", "llvm.prefetch.p0", self._place(address, offset, storage), *flags)

    def lane(self, vector: Expr, lane: int) -> Expr:
        return register(vector.kind, self._emit(f"extractelement {self._typed(vector, True)}, i32 {lane}"))

    def bits(self, mask: Expr) -> Expr:
        """A word with a one for each lane in which it holds."""
        word = self._emit(f"bitcast {self._typed(mask, True)} to i{self.width}")
        return register(WHOLE, self._emit(f"zext i{self.width} {word} to {WHOLE}"))

    def across(self, vector: Expr, op: str = "add") -> Expr:
        """The lanes combined in pairs, in a fixed order."""
        kind, step = self._type(vector.kind, True), self.width
        while step := step // 2:
            order = f"<{self.width} x i32> <{', '.join(f'i32 {lane ^ step}' for lane in range(self.width))}>"
            swapped = self._emit(f"shufflevector {self._typed(vector, True)}, {kind} poison, {order}")
            vector = apply(op, vector, register(vector.kind, swapped, True))
        return self.lane(vector, 0)

    @contextmanager
    def _scope(self, label: str, then: str) -> Iterator[None]:
        self._begin(label)
        self._scopes.append({})
        yield
        self._scopes.pop()
        self._lines.append(f"br label %{then}")

    @contextmanager
    def when(self, condition: Expr) -> Iterator[None]:
        """If it holds in some lane."""
        body, done = self._name("b"), self._name("b")
        self._branch(condition, body, done)
        with self._scope(body, done):
            yield
        self._begin(done)

    def either(self, condition: Expr) -> Iterator[bool]:
        """The body of the ``for`` is written twice: for where it holds in some lane, and for where it does not."""
        yes, no, done = (self._name("b") for _ in range(3))
        self._branch(condition, yes, no)
        for label in (yes, no):
            with self._scope(label, done):
                yield label == yes
        self._begin(done)

    @contextmanager
    def loop(self, condition: Callable[[], Expr]) -> Iterator[None]:
        head, body, done = (self._name("b") for _ in range(3))
        self._lines.append(f"br label %{head}")
        self._begin(head)
        self._branch(condition(), body, done)
        with self._scope(body, head):
            yield
        self._begin(done)

    @contextmanager
    def each(self, start: Operand, stop: Expr, step: int = 1) -> Iterator[Expr]:
        counter, stop = self.variable(start if isinstance(start, Expr) else constant(start, WHOLE)), self.now(stop)
        with self.loop(lambda: self[counter] < stop):
            at = self[counter]
            yield at
            self[counter] = at + step

    @contextmanager
    def each_bit(self, word: Expr) -> Iterator[Expr]:
        """The places of its ones, from the lowest."""
        rest = self.variable(word)
        with self.loop(lambda: ~self[rest].equals(0)):
            left = self[rest]
            yield register(WHOLE, self._call(WHOLE, "llvm.cttz.i64", self._operand(left), ("i1", "1")))
            self[rest] = left & (left - 1)

    def vectors(self, start: Operand, stop: Expr, few: bool = False) -> Iterator[tuple[Expr, Expr]]:
        """Each vector's first place, and which of its lanes lie before ``stop``.

        Unless there are ``few``, the body of the ``for`` is written twice, so that only the last pays for a mask.
        """
        stop = self.now(stop)
        if few:
            with self.each(start, stop, self.width) as first:
                yield first, self.now(ramp(first) < stop)
            return
        rest = self.now(stop - ((stop - start) & (self.width - 1)))
        with self.each(start, rest, self.width) as first:
            yield first, TRUE
        with self.when(rest < stop):
            yield rest, self.now(ramp(rest) < stop)

    def text(self) -> str:
        head = "define void @kernel(ptr %frame, i64 %first, i64 %last, i64 %worker) nounwind {"
        body = ["br label %body", "body:", *self._lines, "ret void"]
        return "\n".join([*self._declared, head, *self._prologue, *body, "}"])
