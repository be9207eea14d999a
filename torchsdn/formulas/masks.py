"""Truths in vectors, on a processor without mask registers.

LLVM packs such truths into bytes for each logical operation and between blocks, and unpacks them at each use, which
can take half of a loop's time. So they are held as words of all ones or all zeros, behind a fence that hides them.
"""

from torchsdn.formulas.expression import DOUBLE, TRUE, TRUTH, WHOLE, Expr, constant, make, nodes, substitute, where
from torchsdn.formulas.instructions import Instructions, register
from torchsdn.formulas.machine import has_mask_registers

# The words that one instruction tests.
_TESTED = 4


def _is_mask(expr: Expr) -> bool:
    return expr.kind == TRUTH and expr.wide and not has_mask_registers()


class Masks(Instructions):
    """A wide truth's register holds its words."""

    def _operand(self, expr: Expr, wide: bool = False) -> tuple[str, str]:
        kind, name = super()._operand(expr, wide)
        return (kind, self._negative(name, self.width)) if _is_mask(expr) else (kind, name)

    def _negative(self, words: str, width: int) -> str:
        return self._emit(f"icmp slt <{width} x {WHOLE}> {words}, zeroinitializer")

    def _words(self, truth: Expr) -> Expr:
        if truth.wide:
            return register(WHOLE, self._register(truth), True)
        return -truth.to(WHOLE)

    def _compute(self, node: Expr) -> str:
        op, args = node.op, node.args
        if op == "cast" and _is_mask(args[0]):
            return self._register(where(args[0], constant(1, node.kind), 0))
        if op == "where" and _is_mask(args[0]) and not _is_mask(node):
            return self._chosen(node)
        if op == "load" and not has_mask_registers() and (lanes := self._strided(node)):
            kind, vector = self._type(node.kind, True), "poison"
            for lane, value in enumerate(lanes):
                vector = self._emit(f"insertelement {kind} {vector}, {self._typed(value)}, i32 {lane}")
            return vector
        if op == "register" or not _is_mask(node):
            return super()._compute(node)
        if op in ("and", "or", "xor"):
            return self._register(make(op, WHOLE, tuple(map(self._words, args))))
        whole, real = self._type(WHOLE, True), self._type(DOUBLE, True)
        words = self._emit(f"sext {self._type(TRUTH, True)} {super()._compute(node)} to {whole}")
        disguised = real, self._emit(f"bitcast {whole} {words} to {real}")
        fenced = self._call(real, f"llvm.arithmetic.fence.{self._suffix(DOUBLE, True)}", disguised)
        return self._emit(f"bitcast {real} {fenced} to {whole}")

    def _chosen(self, node: Expr) -> str:
        condition, yes, no = node.args
        if condition.op == "lt" and set(condition.args) == {yes, no}:
            # LLVM has one instruction for the larger or the smaller.
            test = f"{self._type(TRUTH, True)} {super()._compute(condition)}"
            return self._emit(f"select {test}, {self._typed(yes, True)}, {self._typed(no, True)}")
        if (zero := constant(0, DOUBLE)) in (yes, no):
            kept, words = (yes, self._words(condition)) if no is zero else (no, ~self._words(condition))
            return self._register(make("bits", DOUBLE, (make("bits", WHOLE, (kept,)) & words,)))
        return super()._compute(node)

    def _strided(self, node: Expr) -> list[Expr]:
        """Each lane's own load, where the places can be found without vectors."""
        parts = nodes([node])
        ramps = [each for each in parts if each.op == "ramp"]
        masked = any(each.op == "load" and each.args[2] is not TRUE for each in parts)
        if masked or node.args[1] in ramps or not ramps or node.kind == TRUTH:
            return []
        lanes = [substitute([node], {r: r.args[0] + lane for r in ramps})[0] for lane in range(self.width)]
        return [] if lanes[0].wide else lanes

    def _load_lanes(self, place: tuple[str, str], stored: str, mask: Expr) -> str:
        if place[0] == "ptr" or not _is_mask(mask):
            return super()._load_lanes(place, stored, mask)
        # LLVM would branch on each lane, so those that are off read the frame's first word.
        test, kind = self._typed(mask), self._type(stored, True)
        idle = self._emit(f"getelementptr i8, ptr %frame, {self._type(WHOLE, True)} zeroinitializer")
        safe = place[0], self._emit(f"select {test}, {' '.join(place)}, {place[0]} {idle}")
        return self._emit(f"select {test}, {kind} {super()._load_lanes(safe, stored, TRUE)}, {kind} zeroinitializer")

    def some(self, mask: Expr) -> Expr:
        if not _is_mask(mask) or self.width <= _TESTED:
            return super().some(mask)
        words, joined = self._typed(self._words(mask)), "zeroinitializer"
        for first in range(0, self.width, _TESTED):
            lanes = f"<{_TESTED} x i32> <{', '.join(f'i32 {first + lane}' for lane in range(_TESTED))}>"
            part = self._emit(f"shufflevector {words}, {words}, {lanes}")
            joined = self._emit(f"or <{_TESTED} x {WHOLE}> {joined}, {part}")
        signs = self._emit(f"bitcast <{_TESTED} x {TRUTH}> {self._negative(joined, _TESTED)} to i{_TESTED}")
        return register(TRUTH, self._emit(f"icmp ne i{_TESTED} {signs}, 0"))
