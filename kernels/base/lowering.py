"""Short LLVM code for the commonest operations of kernels: variables, `range` loops, arithmetic and array entries.

Numba gives each value a stack slot, and each `for` some sixty instructions. LLVM removes all that again, but writing,
printing, parsing and removing it is half of the time to compile. The machine code is the same in what it computes.
"""

import functools
import operator
from collections import Counter
from typing import Any

from numba import config, types
from numba.core import cgutils, ir
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.compiler_machinery import register_pass
from numba.core.datamodel import default_manager
from numba.core.lowering import Lower
from numba.core.typed_passes import IRLegalization, NativeLowering

from fastest.kernels.base.aliases import Kind, Operand, Signature

_INT = cgutils.intp_t
_RANGE = types.range_state64_type if types.intp == types.int64 else None
_ARITHMETIC = {operator.add: "add", operator.sub: "sub", operator.mul: "mul"}
_COMPARISONS = {operator.lt: "<", operator.le: "<=", operator.gt: ">", operator.ge: ">=", operator.eq: "=="}


@functools.cache
def _is_counted(kind: Kind) -> bool:
    """Whether values of this type hold a reference count, as arrays do."""
    return bool(default_manager[kind].contains_nrt_meminfo())


def extreme_signature(function: Kind, args: tuple[Kind, ...]) -> Signature:
    """That of `min` or `max` of two integers or two floats, for which Numba would compile a function; or None."""
    if getattr(function, "typing_key", None) not in (min, max) or len(args) != 2:
        return None
    kind, other = map(types.unliteral, args)
    return kind(kind, kind) if kind == other and kind in (types.intp, types.float64) else None


def _fixed_variables(blocks: dict[int, ir.Block]) -> set[str]:
    """Those with one assignment, which comes before each use both in the code and on every path through it."""
    dominators = compute_cfg_from_blocks(blocks).dominators()
    home, assignments, early = dict[str, int](), Counter[str](), set[str]()
    for label, block in sorted(blocks.items()):
        for statement in block.body:
            if isinstance(statement, ir.Del):
                continue
            target = statement.target if isinstance(statement, ir.Assign) else None
            for variable in statement.list_vars():
                if variable is not target and home.get(variable.name) not in dominators.get(label, ()):
                    early.add(variable.name)
            if target is not None:
                home[target.name] = label
                assignments[target.name] += 1
    return {name for name, count in assignments.items() if count == 1} - early


class _Lower(Lower):
    """Whatever is not written here is left to Numba."""

    def init(self) -> None:
        super().init()
        self._fixed, self._values = _fixed_variables(self.func_ir.blocks), dict[str, Operand]()
        self._slots: dict[str, Operand] = {}
        self._borrowed = set[str]()

    def _borrow(self, name: str, value: object) -> Operand | None:
        """The value for a variable that needs no reference of its own: an argument, or a member of one."""
        kind = self.typeof(name)
        if isinstance(value, ir.Arg):
            return self.fnargs[value.index] if self.typeof(f"arg.{value.name}") == kind else None
        op = value.op if isinstance(value, ir.Expr) else None
        source: Any = getattr(value, "value", None) if op in ("getattr", "static_getitem", "exhaust_iter") else value
        if not isinstance(source, ir.Var) or source.name not in self._borrowed:
            return None
        whole, held = self.typeof(source.name), self._values[source.name]
        if op in (None, "exhaust_iter"):
            return held if whole == kind else None
        member = getattr(value, "attr" if op == "getattr" else "index")
        if member in (fields := getattr(whole, "fields", ())):
            member = fields.index(member)
        is_member = isinstance(whole, types.BaseTuple) and type(member) is int and whole[member] == kind
        return self.builder.extract_value(held, member % len(whole)) if is_member else None

    def _find_singly_assigned_variable(self) -> None:
        self._singly_assigned_vars, self._blk_local_varmap = set[str](), dict[str, Operand]()
        if any(map(_is_counted, self.fndesc.typemap.values())):
            super()._find_singly_assigned_variable()

    def lower_inst(self, statement: ir.Stmt) -> None:
        if isinstance(statement, ir.Assign):
            name, kind = statement.target.name, self.typeof(statement.target.name)
            if not _is_counted(kind):
                self.storevar(self.lower_assign(kind, statement), name)
            elif name in self._fixed and (value := self._borrow(name, statement.value)) is not None:
                self._borrowed.add(name)
                self._values[name] = value
            else:
                super().lower_inst(statement)
        elif not isinstance(statement, ir.Del) or (
            statement.value not in self._borrowed and _is_counted(self.typeof(statement.value))
        ):
            super().lower_inst(statement)

    def _slot(self, name: str) -> Operand:
        if name not in self._slots:
            self._slots[name] = cgutils.alloca_once(self.builder, self.context.get_value_type(self.typeof(name)))
        return self._slots[name]

    def _alloca_var(self, name: str, kind: Kind) -> None:
        if _is_counted(kind):
            super()._alloca_var(name, kind)

    def loadvar(self, name: str) -> Operand:
        if name in self._values:
            return self._values[name]
        return super().loadvar(name) if _is_counted(self.typeof(name)) else self.builder.load(self._slot(name))

    def storevar(self, value: Operand, name: str, argidx: int | None = None) -> None:
        if _is_counted(self.typeof(name)):
            super().storevar(value, name, argidx)
        elif name in self._fixed:
            self._values[name] = value
        else:
            self.builder.store(value, self._slot(name))

    def incref(self, kind: Kind, value: Operand) -> None:
        if _is_counted(kind):
            super().incref(kind, value)

    def _as(self, variable: ir.Var, kind: Kind) -> Operand:
        return self.context.cast(self.builder, self.loadvar(variable.name), self.typeof(variable.name), kind)

    def _range(self, args: list[ir.Var]) -> Operand:
        bounds = [self._as(arg, types.intp) for arg in args]
        return cgutils.make_anonymous_struct(self.builder, [*[_INT(0)] * (len(args) == 1), *bounds, _INT(1)][:3])

    def _extreme(self, is_max: bool, kind: Kind, args: list[ir.Var]) -> Operand:
        """As in Python, the first wins unless the second is beyond it."""
        first, second = (self._as(arg, kind) for arg in args)
        compare = self.builder.fcmp_ordered if kind == types.float64 else self.builder.icmp_signed
        return self.builder.select(compare(">" if is_max else "<", second, first), second, first)

    def _iterator(self, bounds: Operand) -> Operand:
        """Numba's own layout: the address of the index, the stop, the step, and a count that is not needed here."""
        index = cgutils.alloca_once(self.builder, _INT)
        start, stop, step = cgutils.unpack_tuple(self.builder, bounds, 3)
        self.builder.store(start, index)
        return cgutils.make_anonymous_struct(self.builder, [index, stop, step, index])

    def _next(self, iterator: Operand) -> Operand:
        builder = self.builder
        address, stop, step = cgutils.unpack_tuple(builder, iterator, 3)
        index, is_rising = builder.load(address), builder.icmp_signed(">", step, _INT(0))
        builder.store(builder.add(index, step, flags=["nsw"]), address)
        is_valid = builder.select(is_rising, *[builder.icmp_signed(sign, index, stop) for sign in "<>"])
        return cgutils.make_anonymous_struct(builder, [index, is_valid])

    def _entry(self, array: ir.Var, index: ir.Var) -> Operand | None:
        """The address of one number of a contiguous array, if that is what the index picks."""
        kind, builder, index_kind = self.typeof(array.name), self.builder, self.typeof(index.name)
        kinds = list(index_kind) if isinstance(index_kind, types.BaseTuple) else [index_kind]
        is_plain = type(kind) is types.Array and kind.layout == "C" and kind.dtype in (types.float64, types.intp)
        if config.BOUNDSCHECK or not is_plain or list(map(types.unliteral, kinds)) != [types.intp] * kind.ndim:
            return None
        model, value, at = default_manager[kind], self.loadvar(array.name), self.loadvar(index.name)
        offset = None
        for axis, i in enumerate([at] if kinds == [index_kind] else cgutils.unpack_tuple(builder, at, kind.ndim)):
            size = builder.extract_value(value, [model.get_field_position("shape"), axis])
            i = builder.select(builder.icmp_signed("<", i, _INT(0)), builder.add(i, size), i)
            offset = i if offset is None else builder.add(builder.mul(offset, size), i)
        return builder.gep(model.get(builder, value, "data"), [offset])

    def lower_getitem(self, kind: Kind, expr: ir.Expr, array: ir.Var, index: ir.Var, signature: object) -> Operand:
        if (address := self._entry(array, index)) is None:
            return super().lower_getitem(kind, expr, array, index, signature)
        return self.context.cast(self.builder, self.builder.load(address), self.typeof(array.name).dtype, kind)

    def lower_setitem(self, array: ir.Var, index: ir.Var, value: ir.Var, signature: object) -> None:
        if (address := self._entry(array, index)) is None:
            super().lower_setitem(array, index, value, signature)
        else:
            self.builder.store(self._as(value, self.typeof(array.name).dtype), address)

    def lower_binop(self, kind: Kind, expr: ir.Expr, op: object) -> Operand:
        signature, builder = self.fndesc.calltypes[expr], self.builder
        left, right = signature.args
        if op is operator.pow and left == types.float64 and self.typeof(expr.rhs.name) == types.literal(2):
            return self.context.cast(builder, builder.fmul(*[self._as(expr.lhs, left)] * 2), left, kind)
        if left != right or left not in (types.intp, types.float64) or op not in _ARITHMETIC | _COMPARISONS:
            return super().lower_binop(kind, expr, op)
        a, b, is_real = self._as(expr.lhs, left), self._as(expr.rhs, right), left == types.float64
        if op in _COMPARISONS:
            result = (builder.fcmp_ordered if is_real else builder.icmp_signed)(_COMPARISONS[op], a, b)
        else:
            write = getattr(builder, "f" * is_real + _ARITHMETIC[op])
            result = write(a, b) if is_real else write(a, b, flags=["nsw"])
        return self.context.cast(builder, result, signature.return_type, kind)

    def lower_expr(self, kind: Kind, expr: ir.Expr) -> Operand:
        if expr.op == "call":
            function = self.typeof(expr.func.name)
            if kind == _RANGE and getattr(function, "typing_key", None) is range:
                return self._range(expr.args)
            if signature := extreme_signature(function, tuple(self.typeof(arg.name) for arg in expr.args)):
                extreme = self._extreme(function.typing_key is max, signature.return_type, expr.args)
                return self.context.cast(self.builder, extreme, signature.return_type, kind)
        if expr.op in ("getiter", "iternext", "pair_first", "pair_second"):
            given, value = self.typeof(expr.value.name), expr.value.name
            if given == _RANGE:
                return self._iterator(self.loadvar(value))
            if expr.op == "iternext" and _RANGE and given == _RANGE.iterator_type:
                return self._next(self.loadvar(value))
            if isinstance(given, types.Pair) and given.first_type == types.intp:
                return self.builder.extract_value(self.loadvar(value), int(expr.op == "pair_second"))
        return super().lower_expr(kind, expr)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name = "fastest_lowering"

    @property
    def lowering_class(self) -> type:
        return _Lower


@register_pass(mutates_CFG=False, analysis_only=True)
class _Legalization(IRLegalization):
    """Only a counted reference needs the analysis of where its variable dies."""

    _name = "fastest_legalization"

    def run_pass(self, state: Any) -> bool:
        return any(map(_is_counted, state.typemap.values())) and bool(super().run_pass(state))


REPLACED_PASSES = {NativeLowering: _Lowering, IRLegalization: _Legalization}
