"""Executes the plain part of structured text, and shares no code with the export.

It is as strict as a controller: names must be declared, types never mix, an index must be within its array, and a REAL
has 32 bits. It knows no FOR, which some compilers get wrong.
"""

import ast
import copy
import re

import numpy as np

_KINDS = {"LREAL": float, "REAL": float, "INT": int, "DINT": int, "BOOL": bool}
_DECLARATION = re.compile(r"([\w, ]+) : (?:ARRAY\[0\.\.(\d+)\] OF )?(\w+)(?: := \[?(.*?)\]?)?", re.DOTALL)
_STATEMENT = re.compile(
    r"\s*(?:(?P<opens>IF|ELSIF|WHILE)\b(?P<condition>[^;]+?)\b(?P<then>THEN|DO)\b|(?P<word>ELSE\b|END_IF;|END_WHILE;|EXIT;|RETURN;)"
    r"|(?P<target>[^;:]+):=(?P<value>[^;]+);)"
)
_AS_PYTHON = {"=": "==", "<>": "!=", "AND": "and", "OR": "or", "NOT": "not", "TRUE": "True", "FALSE": "False"}
_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.And: "&", ast.Or: "|"}
_COMPARISONS = {ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_FUNCTIONS = {"ABS": abs, "SQRT": np.sqrt, "EXP": np.exp, "LN": np.log, "MAX": max, "MIN": min}
_FUNCTIONS["LIMIT"] = lambda low, x, high: min(max(x, low), high)


class FunctionBlock:
    def __init__(self, source):
        source = re.sub(r"\(\*.*?\*\)", "", source, flags=re.DOTALL)
        head, body = re.fullmatch(
            r"\s*FUNCTION_BLOCK \w+\n(.*END_VAR)(.*)END_FUNCTION_BLOCK\n", source, re.DOTALL
        ).groups()
        self.real = np.float64 if ": LREAL" in head else np.float32
        self.state, self.kinds, self.inputs, self.outputs, self.read_only = {}, {}, [], [], set()
        for section in head.split("END_VAR")[:-1]:
            title, _, items = section.strip().partition("\n")
            for item in filter(str.strip, items.split(";")):
                self._declare(title, *_DECLARATION.fullmatch(item.strip()).groups())
        self._scope = _FUNCTIONS | {"real": self.real}
        exec("\n".join(["def call(v):", *self._statements(body.upper().strip())]), self._scope)

    def __call__(self, **inputs):
        assert set(inputs) <= set(self.inputs)
        self.state |= {name.upper(): self.real(x) if isinstance(x, float) else x for name, x in inputs.items()}
        with np.errstate(all="ignore"):
            self._scope["call"](self.state)
        return {name: self.state[name.upper()] for name in self.outputs}

    def restarted(self):
        other = copy.copy(self)
        other.state = {name: _Array(x) if isinstance(x, _Array) else x for name, x in self.state.items()}
        return other

    def _declare(self, section, names, last, kind, start):
        kind, values = _KINDS[kind], (start or "").replace(",", " ").split()
        assert all(("." in value) == (kind is float) for value in values)
        held = self.real if kind is float else kind
        values = [*map(held, values)] or [held()] * (int(last or 0) + 1)
        for name in names.split(", "):
            key = name.upper()
            assert key not in self.kinds and "__" not in name and not name.endswith("_") and len(name) <= 32, name
            self.kinds[key] = kind
            self.state[key] = _Array(zip(range(int(last) + 1), values, strict=True)) if last else values[0]
            {"VAR_INPUT": self.inputs, "VAR_OUTPUT": self.outputs}.get(section, []).append(name)
            if section in ("VAR_INPUT", "VAR CONSTANT"):
                self.read_only.add(key)

    def _statements(self, body):
        at, opened = 0, []
        while at < len(body):
            found = _STATEMENT.match(body, at)
            assert found, f"not plain structured text: {body[at : at + 80]}"
            at, indent, word = found.end(), " " * (len(opened) + 1), found["opens"] or found["word"]
            if word in ("IF", "WHILE"):
                assert (word == "IF") == (found["then"] == "THEN")
                opened.append(word)
                yield f"{indent}{word.lower()} {self._typed(_parsed(found['condition']), bool)}:"
            elif word in ("ELSIF", "ELSE"):
                assert opened[-1] == "IF"
                yield indent[1:] + (
                    "else:" if word == "ELSE" else f"elif {self._typed(_parsed(found['condition']), bool)}:"
                )
            elif word in ("END_IF;", "END_WHILE;"):
                assert word == f"END_{opened.pop()};"
            elif word:
                yield indent + ("break" if word == "EXIT;" else "return")
            else:
                assert found["target"].partition("[")[0].strip() not in self.read_only, found["target"]
                place, kind = self._expression(_parsed(found["target"]))
                yield f"{indent}{place} = {self._typed(_parsed(found['value']), kind)}"
        assert not opened

    def _typed(self, node, wanted):
        code, kind = self._expression(node)
        assert kind is wanted, f"{ast.unparse(node)} is {kind.__name__}, not {wanted.__name__}"
        return code

    def _expression(self, node):
        match node:
            case ast.Constant(value=value):
                return f"real({value!r})" if isinstance(value, float) else repr(value), type(value)
            case ast.Name(id=name):
                return f"v[{name!r}]", self.kinds[name]
            case ast.Subscript(value=ast.Name(id=name), slice=index):
                return f"v[{name!r}][{self._typed(index, int)}]", self.kinds[name]
            case ast.UnaryOp(op=ast.Not()):
                return f"(not {self._typed(node.operand, bool)})", bool
            case ast.UnaryOp(op=ast.USub()):
                code, kind = self._expression(node.operand)
                assert kind is not bool
                return f"(-{code})", kind
            case ast.BoolOp():
                return f"({_SIGNS[type(node.op)].join(self._typed(x, bool) for x in node.values)})", bool
            case ast.BinOp():
                left, kind = self._expression(node.left)
                assert kind is float or (kind is int and not isinstance(node.op, ast.Div))
                return f"({left} {_SIGNS[type(node.op)]} {self._typed(node.right, kind)})", kind
            case ast.Compare(ops=[sign], comparators=[right]):
                left, kind = self._expression(node.left)
                assert kind is not bool
                return f"({left} {_COMPARISONS[type(sign)]} {self._typed(right, kind)})", bool
            case ast.Call(func=ast.Name(id="DINT_TO_LREAL" | "DINT_TO_REAL"), args=[whole]):
                return f"real({self._typed(whole, int)})", float
            case ast.Call(func=ast.Name(id=name)) if name in _FUNCTIONS:
                kind = self._expression(node.args[0])[1] if name == "MIN" else float
                return f"{name}({', '.join(self._typed(x, kind) for x in node.args)})", kind
        raise AssertionError(f"not plain structured text: {ast.unparse(node)}")


class _Array(dict):
    def __setitem__(self, index, value):
        assert index in self, f"index {index} is outside its array"
        super().__setitem__(index, value)


def _parsed(text):
    assert not re.search(r"(?<![\w.])\d+E|\d\.(?!\d)", text), f"a real needs digits on both sides of its point: {text}"
    python = re.sub(r"<>|[<>]?=|\w+", lambda found: _AS_PYTHON.get(found[0], found[0]), text)
    return ast.parse(f"({python})", mode="eval").body
