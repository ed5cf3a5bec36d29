"""Small faults for the functions of a module. They are made in memory, and no file is written."""

import ast
import copy
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from types import CodeType

_BOUNDARIES = {ast.Lt: ast.LtE, ast.LtE: ast.Lt, ast.Gt: ast.GtE, ast.GtE: ast.Gt}
_OPPOSITES = {
    ast.Eq: ast.NotEq,
    ast.Is: ast.IsNot,
    ast.In: ast.NotIn,
    ast.NotEq: ast.Eq,
    ast.IsNot: ast.Is,
    ast.NotIn: ast.In,
}
_OPERATORS = {
    ast.Add: ast.Sub,
    ast.Sub: ast.Add,
    ast.Mult: ast.FloorDiv,
    ast.FloorDiv: ast.Mult,
    ast.Div: ast.Mult,
    ast.Mod: ast.FloorDiv,
    ast.LShift: ast.RShift,
    ast.RShift: ast.LShift,
    ast.BitAnd: ast.BitOr,
    ast.BitOr: ast.BitAnd,
}
_NAMES = {
    "min": "max",
    "max": "min",
    "any": "all",
    "all": "any",
    "reversed": "iter",
    "bisect_left": "bisect_right",
    "bisect_right": "bisect_left",
    "ROUND_FLOOR": "ROUND_CEILING",
    "ROUND_CEILING": "ROUND_FLOOR",
}
_WIDTH = 70


@dataclass
class Mutant:
    """One node of one function, replaced. `name` says which by content, not by line."""

    path: Path
    function: str
    name: str
    lines: range
    definition: ast.stmt
    old: ast.AST
    new: ast.AST

    @property
    def span(self):
        """The lines of the whole function."""
        body = self.definition.body
        return range(body[0].lineno, body[-1].end_lineno + 1)

    def code(self):
        """Compile the faulty function."""
        faulty = copy.deepcopy(self.definition, {id(self.old): self.new})
        module = ast.fix_missing_locations(ast.Module([faulty], []))
        code = compile(module, str(self.path), "exec")
        for name in self.function.split("."):
            code = next(c for c in code.co_consts if isinstance(c, CodeType) and c.co_name == name)
        return code


def mutants_of(path):
    """Return every mutant of the functions and methods in a file."""
    mutants, seen = [], Counter()
    for function, definition, body in _functions(ast.parse(path.read_text())):
        for statement in body:
            for old, new, context, lines in _changes(statement, None, None):
                before = _shown(context)
                after = _shown(copy.deepcopy(context, {id(old): new}))
                name = f"{function}: {_brief(before, after)} => {_brief(after, before)}"
                seen[name] += 1
                name += f" #{seen[name]}" * (seen[name] > 1)
                mutants.append(Mutant(path, function, name, lines, definition, old, new))
    return mutants


def _functions(module):
    for node in module.body:
        if isinstance(node, ast.FunctionDef):
            yield node.name, node, node.body
        elif isinstance(node, ast.ClassDef):
            for method in node.body:
                if isinstance(method, ast.FunctionDef):
                    # Compiled inside its class, so that private names are mangled alike.
                    alone = copy.copy(node)
                    alone.body = [method]
                    yield f"{node.name}.{method.name}", alone, method.body


def _changes(node, parent, lines):
    """Yield each change under `node`, with the node that names it and the lines that reach it."""
    if _is_wording(node):
        return
    if isinstance(node, ast.stmt):
        header = getattr(node, "test", None) or getattr(node, "iter", None) or node
        lines = range(node.lineno, header.end_lineno + 1)
    if getattr(parent, "test", None) is node:
        for verdict in (False, True) if not isinstance(parent, ast.While) else (False,):
            yield node, _forced(node, verdict), node, lines
    for new in _replacements(node, parent):
        yield node, new, parent if isinstance(node, ast.Constant | ast.Name) else node, lines
    if not isinstance(node, ast.Raise):
        for field, value in ast.iter_fields(node):
            for child in value if isinstance(value, list) else [value]:
                if isinstance(child, ast.AST) and field not in ("annotation", "returns"):
                    yield from _changes(child, node, lines)


def _replacements(node, parent):
    match node:
        case ast.Compare():
            # Forcing a whole condition both ways already covers its opposite.
            swaps = _BOUNDARIES | ({} if getattr(parent, "test", None) is node else _OPPOSITES)
            for place, old in enumerate(node.ops):
                if new := swaps.get(type(old)):
                    ops = [*node.ops[:place], new(), *node.ops[place + 1 :]]
                    yield ast.Compare(node.left, ops, node.comparators)
        case ast.BoolOp():
            for dropped in node.values:
                rest = [value for value in node.values if value is not dropped]
                yield ast.BoolOp(node.op, rest) if rest[1:] else rest[0]
        case ast.BinOp() if type(node.op) in _OPERATORS:
            yield ast.BinOp(node.left, _OPERATORS[type(node.op)](), node.right)
        case ast.UnaryOp(op=ast.Not()) if getattr(parent, "test", None) is not node:
            yield node.operand
        case ast.Constant(value=bool()):
            yield ast.Constant(not node.value)
        case ast.Constant(value=int()):
            yield ast.Constant(0 if isinstance(parent, ast.UnaryOp) else node.value + 1)
        case ast.Name(id=name) if name in _NAMES:
            yield ast.Name(_NAMES[name], ast.Load())
        case ast.comprehension(ifs=[_, *_]):
            yield ast.comprehension(node.target, node.iter, [], node.is_async)
        case ast.AugAssign() if type(node.op) in _OPERATORS:
            yield ast.AugAssign(node.target, _OPERATORS[type(node.op)](), node.value)
    # Without its only statement, an `if` is the same as one that is forced to be false.
    if _has_effect(node) and not (isinstance(parent, ast.If) and parent.body == [node]):
        yield ast.Pass()


def _has_effect(node):
    if isinstance(node, ast.Assign):
        return any(
            isinstance(part, ast.Attribute | ast.Subscript) for part in ast.walk(node.targets[0])
        )
    if isinstance(node, ast.Expr):
        return not isinstance(node.value, ast.Constant)
    if isinstance(node, ast.Return):
        return node.value is None
    return isinstance(node, ast.AugAssign | ast.Delete | ast.Raise | ast.Break | ast.Continue)


def _forced(test, verdict):
    """Return a constant condition that still binds the names that `test` binds."""
    if any(isinstance(part, ast.NamedExpr) for part in ast.walk(test)):
        return ast.BoolOp(ast.Or() if verdict else ast.And(), [test, ast.Constant(verdict)])
    return ast.Constant(verdict)


def _is_wording(node):
    if isinstance(node, ast.IfExp):
        return _is_wording(node.body) and _is_wording(node.orelse)
    return isinstance(node, ast.JoinedStr) or isinstance(getattr(node, "value", None), str)


def _shown(node):
    return " ".join(ast.unparse(ast.fix_missing_locations(node)).split())


def _brief(text, other):
    """Cut a long text down to the part around its first difference from `other`."""
    if len(text) <= _WIDTH:
        return text
    same = next(
        (n for n, (a, b) in enumerate(zip(text, other, strict=False)) if a != b), len(other)
    )
    start = max(min(same - _WIDTH // 2, len(text) - _WIDTH), 0)
    return "..." * (start > 0) + text[start : start + _WIDTH] + "..." * (start + _WIDTH < len(text))
