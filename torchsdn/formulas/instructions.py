"""Expressions as LLVM's text, on single numbers or on vectors. Each lane rounds as a lone number would.

The text is made of operations' names and numbered registers alone. The user's numbers and tensors stay outside it, and
come in through the frame: an array of 64-bit words, one for each of ``leaves``.
"""

import struct
from itertools import count

from torchsdn.formulas.elementary import bits, spelt_out
from torchsdn.formulas.expression import DOUBLE, SINGLE, TRUTH, WHOLE, Expr, make, nodes

_ARITHMETIC = {"add": "add", "sub": "sub", "mul": "mul", "square": "mul", "div": "div"}
_LOGIC = {"and": "and", "or": "or", "xor": "xor", "shl": "shl", "shr": "ashr", "div": "sdiv", "fmod": "srem"}
_COMPARISONS = {"lt": ("olt", "slt"), "le": ("ole", "sle"), "eq": ("oeq", "eq"), "unordered": ("uno", "")}
_INTRINSICS = {"abs": "fabs", "round": "roundeven"} | {
    name: name for name in ("sqrt", "floor", "ceil", "trunc", "copysign", "fma", "fmuladd")
}
_CASTS = {(DOUBLE, SINGLE): "fptrunc", (SINGLE, DOUBLE): "fpext", (TRUTH, WHOLE): "zext"}
_SUFFIXES = {DOUBLE: "f64", SINGLE: "f32"}


def in_memory(storage: str) -> str:
    return "i8" if storage == TRUTH else "i" + storage[1:] if storage.startswith("u") else storage


def register(kind: str, name: str, wide: bool = False) -> Expr:
    return make("register", kind, (), name, wide)


class Instructions:
    def __init__(self, width: int) -> None:
        self.width = width
        self.leaves: list[Expr] = []
        self._prologue: list[str] = []
        self._lines: list[str] = []
        self._declared: dict[str, None] = {}
        self._numbers, self._block = count(), "body"
        # What has been computed in each enclosing block. A key with True is that value spread over the lanes.
        self._scopes: list[dict[tuple[Expr, bool], str]] = [{}]

    def _name(self, prefix: str = "%r") -> str:
        return f"{prefix}{next(self._numbers)}"

    def _emit(self, instruction: str, into: list[str] | None = None) -> str:
        name = self._name()
        (self._lines if into is None else into).append(f"{name} = {instruction}")
        return name

    def _begin(self, label: str) -> None:
        self._lines.append(f"{label}:")
        self._block = label

    def _type(self, kind: str, wide: bool) -> str:
        return f"<{self.width} x {kind}>" if wide else kind

    def _suffix(self, kind: str, wide: bool) -> str:
        return f"v{self.width}" * wide + _SUFFIXES.get(kind, kind)

    def _call(self, result: str, function: str, *args: tuple[str, str]) -> str:
        self._declared[f"declare {result} @{function}({', '.join(kind for kind, _ in args)})"] = None
        call = f"call {result} @{function}({', '.join(' '.join(arg) for arg in args)})"
        if result != "void":
            return self._emit(call)
        self._lines.append(call)
        return ""

    def _found(self, expr: Expr, spread: bool = False) -> str | None:
        key = expr, spread
        for scope in self._scopes:
            if key in scope:
                return scope[key]
        return None

    def _register(self, expr: Expr) -> str:
        """It is computed here unless it has been."""
        if self._found(expr) is None:
            for node in nodes(
                [expr], lambda node: node.op in ("with_slope", "within") or self._found(node) is not None
            ):
                if self._found(node) is None:
                    self._scopes[-1][node, False] = self._compute(node)
        return self._found(expr) or ""

    def _operand(self, expr: Expr, wide: bool = False) -> tuple[str, str]:
        """The type and the register of ``expr``."""
        kind, name = self._type(expr.kind, wide or expr.wide), self._register(expr)
        if expr.wide or not wide:
            return kind, name
        if (spread := self._found(expr, True)) is None:
            first = self._emit(f"insertelement {kind} poison, {expr.kind} {name}, i32 0")
            spread = self._emit(f"shufflevector {kind} {first}, {kind} poison, <{self.width} x i32> zeroinitializer")
            self._scopes[-1][expr, True] = spread
        return kind, spread

    def _typed(self, expr: Expr, wide: bool = False) -> str:
        return " ".join(self._operand(expr, wide))

    def _compute(self, node: Expr) -> str:
        op, args = node.op, node.args
        if op in ("register", "constant"):
            return node.detail if op == "register" else _literal(node)
        if (simpler := spelt_out(node)) is not None:
            return self._operand(simpler, node.wide)[1]
        if op in ("field", "given", "load", "library"):
            return {"load": self._load, "library": self._library}.get(op, self._leaf)(node)
        if op == "ramp":
            steps = ", ".join(f"i64 {lane}" for lane in range(self.width))
            return self._emit(f"add {self._typed(args[0], True)}, <{steps}>")
        if op == "where":
            yes, no = (self._typed(arg, node.wide) for arg in args[1:])
            return self._emit(f"select {self._typed(args[0])}, {yes}, {no}")
        return self._arithmetic(node, [self._operand(arg, node.wide) for arg in args])

    def _arithmetic(self, node: Expr, operands: list[tuple[str, str]]) -> str:
        op, args, kind = node.op, node.args, self._type(node.kind, node.wide)
        first, last, real = " ".join(operands[0]), operands[-1][1], args[0].kind in _SUFFIXES
        suffix = self._suffix(node.kind, node.wide)
        if op == "bits":
            return self._emit(f"bitcast {first} to {kind}")
        if op == "cast" and real and node.kind == WHOLE:
            return self._call(kind, f"llvm.fptosi.sat.{suffix}.{self._suffix(args[0].kind, node.wide)}", operands[0])
        if op == "cast":
            from_whole = "uitofp" if args[0].kind == TRUTH else "sitofp"
            return self._emit(f"{_CASTS.get((args[0].kind, node.kind), from_whole)} {first} to {kind}")
        if op in _COMPARISONS:
            return self._emit(f"{'f' if real else 'i'}cmp {_COMPARISONS[op][not real]} {first}, {last}")
        if op == "neg":
            return self._emit(f"fneg {first}" if real else f"sub {kind} zeroinitializer, {last}")
        if op == "abs" and not real:
            return self._call(kind, f"llvm.abs.{suffix}", operands[0], ("i1", "0"))
        if not real:
            return self._emit(f"{_LOGIC.get(op) or _ARITHMETIC[op]} {first}, {last}")
        if op == "div" and node.wide and not args[1].wide and args[1].op != "constant":
            return self._divided(*args)
        if op in _ARITHMETIC:
            return self._emit(f"f{_ARITHMETIC[op]} {first}, {last}")
        return self._call(kind, f"llvm.{_INTRINSICS[op]}.{suffix}", *operands)

    def _leaf(self, node: Expr) -> str:
        place = self._emit(f"getelementptr i64, ptr %frame, i64 {len(self.leaves)}", self._prologue)
        self.leaves.append(node)
        self._scopes[0][node, False] = name = self._emit(f"load {node.kind}, ptr {place}", self._prologue)
        return name

    def _place(self, address: Expr, offset: Expr, storage: str) -> tuple[str, str]:
        """A pointer, or one for each lane unless their elements are consecutive."""
        offset = offset.args[0] if offset.op == "ramp" else offset
        start = self._emit(f"inttoptr {self._typed(address)} to ptr")
        place = self._emit(f"getelementptr {in_memory(storage)}, ptr {start}, {self._typed(offset)}")
        return self._type("ptr", offset.wide), place

    def _masked(self, verb: str, place: tuple[str, str], stored: str) -> str:
        scattered = place[0] != "ptr"
        verb = {"load": "gather", "store": "scatter"}[verb] if scattered else verb
        return f"llvm.masked.{verb}.{self._suffix(stored, True)}.{self._suffix('p0', scattered)}"

    def _load(self, node: Expr) -> str:
        address, offset, mask = node.args
        place, stored = self._place(address, offset, node.detail), in_memory(node.detail)
        kind = self._type(stored, node.wide)
        if node.wide:
            value = self._load_lanes(place, stored, mask)
        else:
            value = self._emit(f"load {kind}, {' '.join(place)}, align 1")
        if node.kind == TRUTH:
            return self._emit(f"icmp ne {kind} {value}, zeroinitializer")
        extend, whole = "zext" if node.detail.startswith("u") else "sext", self._type(WHOLE, node.wide)
        return value if stored == node.kind else self._emit(f"{extend} {kind} {value} to {whole}")

    def _load_lanes(self, place: tuple[str, str], stored: str, mask: Expr) -> str:
        kind = self._type(stored, True)
        rest = ("i32", "1"), self._operand(mask, True), (kind, "zeroinitializer")
        return self._call(kind, self._masked("load", place, stored), place, *rest)

    def some(self, mask: Expr) -> Expr:
        """Whether it holds in some lane."""
        if not mask.wide:
            return mask
        word = self._emit(f"bitcast {self._typed(mask)} to i{self.width}")
        return register(TRUTH, self._emit(f"icmp ne i{self.width} {word}, 0"))

    def _branch(self, condition: Expr, yes: str, no: str) -> None:
        self._lines.append(f"br {self._typed(self.some(condition))}, label %{yes}, label %{no}")

    def _divided(self, a: Expr, b: Expr) -> str:
        """Dividing by a power of two gives the bits of multiplying by its reciprocal, at many times the cost."""
        kind, dividend = self._operand(a)
        divisor, reciprocal = (self._operand(value, True)[1] for value in (b, 1 / b))
        slow, done = self._name("b"), self._name("b")
        product = self._emit(f"fmul {kind} {dividend}, {reciprocal}")
        self._branch(exact_reciprocal(b), done, slow)
        before = self._block
        self._begin(slow)
        quotient = self._emit(f"fdiv {kind} {dividend}, {divisor}")
        self._lines.append(f"br label %{done}")
        self._begin(done)
        return self._emit(f"phi {kind} [{product}, %{before}], [{quotient}, %{slow}]")

    def _library(self, node: Expr) -> str:
        """Where some lane needs it, the C library is called in a loop over the lanes."""
        rare, (kind, usual), *args = (self._operand(arg, True) for arg in node.args)
        loop, mend, done = (self._name("b") for _ in range(3))
        self._branch(node.args[0], loop, done)
        before, (lane, later, values, filled) = self._block, (self._name() for _ in range(4))
        self._begin(loop)
        self._lines.append(f"{lane} = phi i32 [0, %{before}], [{later}, %{loop}]")
        self._lines.append(f"{values} = phi {kind} [{usual}, %{before}], [{filled}, %{loop}]")
        own = [(DOUBLE, self._emit(f"extractelement {' '.join(arg)}, i32 {lane}")) for arg in args]
        value = self._call(DOUBLE, node.detail, *own)
        self._lines.append(f"{filled} = insertelement {kind} {values}, double {value}, i32 {lane}")
        self._lines.append(f"{later} = add i32 {lane}, 1")
        more = self._emit(f"icmp slt i32 {later}, {self.width if node.wide else 1}")
        self._lines.append(f"br i1 {more}, label %{loop}, label %{mend}")
        self._begin(mend)
        mended = self._emit(f"select {' '.join(rare)}, {kind} {filled}, {kind} {usual}")
        self._lines.append(f"br label %{done}")
        self._begin(done)
        result = self._emit(f"phi {kind} [{usual}, %{before}], [{mended}, %{mend}]")
        return result if node.wide else self._emit(f"extractelement {kind} {result}, i32 0")


def exact_reciprocal(b: Expr) -> Expr:
    """Whether b and its reciprocal are both powers of two."""
    most = 2.0**1000 if b.kind == DOUBLE else 2.0**120
    return (bits(b.to(DOUBLE)) & (2**52 - 1)).equals(0) & (abs(b) < most) & (abs(b) > 1 / most)


def _literal(node: Expr) -> str:
    if node.kind not in _SUFFIXES:
        return str(node.detail)
    value = float.fromhex(node.detail)
    if node.kind == SINGLE:
        (value,) = struct.unpack("f", struct.pack("f", value))
    return "0x" + struct.pack(">d", value).hex()
