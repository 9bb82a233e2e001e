"""A portable kernel as CUDA C, with a thread for each combination of its indices.

Its C parameters are the threads' ranges, and then its own, where an array is a pointer followed by
its shape. Like ``kernels.cu``, the source needs no header, and also builds for the host.
"""

import ast
from functools import cache

from gpufusion.backend.portable import TRANSLATING, Kernel, Source

_INT, _FLOAT = "index_t", "double"

# The host build defines CHECK_INDEX, to catch an index out of range.
_PRELUDE = """
typedef long long index_t;
#ifndef CHECK_INDEX
#define CHECK_INDEX(index, size)
#endif

template <int AXES> struct View {
    double* data;
    index_t shape[AXES];

    template <class... Index> __device__ double& operator()(Index... given) const {
        static_assert(sizeof...(given) == AXES, "one index for each axis");
        const index_t index[AXES] = {given...};
        index_t at = 0;
        for (int k = 0; k < AXES; ++k) {
            CHECK_INDEX(index[k], shape[k]);
            at = at * shape[k] + (shape[k] > 1 ? index[k] : 0);
        }
        return data[at];
    }
};

// As NumPy's, these pass on a NaN in the first argument.
template <class T> __device__ T larger(T a, T b) { return a < b ? b : a; }
template <class T> __device__ T smaller(T a, T b) { return a > b ? b : a; }
"""

_OPERATORS = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "/",
    ast.Mod: "%",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}

_FUNCTIONS = {
    "exp": ("exp((double){0})", _FLOAT),
    "log": ("log((double){0})", _FLOAT),
    "sqrt": ("sqrt((double){0})", _FLOAT),
    "floor": ("floor((double){0})", _FLOAT),
    "maximum": ("larger<double>({0}, {1})", _FLOAT),
    "minimum": ("smaller<double>({0}, {1})", _FLOAT),
    "where": ("({0} ? (double){1} : (double){2})", _FLOAT),
    "max": ("larger<index_t>({0}, {1})", _INT),
    "min": ("smaller<index_t>({0}, {1})", _INT),
    "abs": ("larger<index_t>({0}, -{0})", _INT),
    "int": ("(index_t){0}", _INT),
    "len": ("{0}.shape[0]", _INT),
}


def _c_type(annotation: str) -> str:
    if annotation.startswith("Array"):
        return f"View<{annotation.removeprefix('Array')}>"
    return _FLOAT if annotation == "float" else _INT


def _returned(source: Source) -> str:
    return _INT if source.function.__annotations__["return"] is int else _FLOAT


def _literal(value: float) -> tuple[str, str]:
    return (f"({value}LL)", _INT) if isinstance(value, int) else (f"({float(value)!r})", _FLOAT)


class _Body:
    """One function's statements. Names get a trailing underscore, to keep clear of C's own."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._types = {name: _c_type(kind) for name, kind in source.parameters.items()}

    def _refuse(self, node: ast.AST, reason: str = "is not portable") -> SyntaxError:
        return SyntaxError(f"{self._source.name}: `{ast.unparse(node)}` {reason}")

    def _code(self, *nodes: ast.expr) -> list[str]:
        return [self._expression(node)[0] for node in nodes]

    def _expression(self, node: ast.expr) -> tuple[str, str]:
        """Its code and its type."""
        match node:
            case ast.Constant(int() | float() as value):
                return _literal(value)
            case ast.Name(name) if name in self._types:
                return f"{name}_", self._types[name]
            case ast.Name(name) if name in self._source.constants:
                return _literal(self._source.constants[name])
            case ast.Subscript(ast.Attribute(ast.Name(name), "shape"), ast.Constant(int(axis))):
                return f"{name}_.shape[{axis}]", _INT
            case ast.Subscript(ast.Name(name), index):
                indices = index.elts if isinstance(index, ast.Tuple) else [index]
                return f"{name}_({', '.join(self._code(*indices))})", _FLOAT
            case ast.UnaryOp(ast.USub(), operand):
                code, kind = self._expression(operand)
                return f"(-{code})", kind
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                a, first = self._expression(left)
                b, second = self._expression(right)
                whole = first == second == _INT
                if isinstance(operator, ast.FloorDiv | ast.Mod) and not whole:
                    raise self._refuse(node, "needs integers")
                if isinstance(operator, ast.Div):
                    a, whole = f"(double){a}", False
                return f"({a} {_OPERATORS[type(operator)]} {b})", _INT if whole else _FLOAT
            case ast.Compare(left, [comparison], [right]) if type(comparison) in _OPERATORS:
                a, b = self._code(left, right)
                return f"(index_t)({a} {_OPERATORS[type(comparison)]} {b})", _INT
            case ast.Call(ast.Name(name), arguments, []) if name in _FUNCTIONS:
                template, kind = _FUNCTIONS[name]
                given = {self._expression(argument)[1] for argument in arguments}
                if name in ("max", "min", "abs") and given != {_INT}:
                    raise self._refuse(node, "needs integers")
                return template.format(*self._code(*arguments)), kind
            case ast.Call(ast.Name(name), arguments, []) if name in self._source.helpers:
                code = f"{name}_({', '.join(self._code(*arguments))})"
                return code, _returned(self._source.helpers[name])
        raise self._refuse(node)

    def _assignment(self, target: ast.expr, value: ast.expr) -> str:
        code, kind = self._expression(value)
        if isinstance(target, ast.Name) and self._types.setdefault(target.id, kind) != kind:
            raise self._refuse(target, "is both an int and a float")
        return f"{self._code(target)[0]} = {code};"

    def _loop(self, name: str, limits: list[ast.expr], body: list[ast.stmt]) -> str:
        start, stop = ["0", *self._code(*limits)][-2:]
        self._types[name] = _INT
        return f"for ({name}_ = {start}; {name}_ < {stop}; ++{name}_) {self._block(body)}"

    def _statement(self, node: ast.stmt) -> str:
        match node:
            case ast.Assign([ast.Name() | ast.Subscript() as target], value):
                return self._assignment(target, value)
            case ast.AugAssign(target, operator, value):
                return self._assignment(target, ast.BinOp(target, operator, value))
            case ast.If(test, body, otherwise):
                return (
                    f"if ({self._code(test)[0]}) {self._block(body)} else {self._block(otherwise)}"
                )
            case ast.For(ast.Name(name), ast.Call(ast.Name("range"), limits), body, []):
                if len(limits) < 3:
                    return self._loop(name, limits, body)
            case ast.Return(ast.expr() as value):
                return f"return {self._code(value)[0]};"
        raise self._refuse(node)

    def _block(self, nodes: list[ast.stmt]) -> str:
        return "\n".join(["{", *map(self._statement, nodes), "}"])

    def text(self) -> str:
        """Its variables come first, as a variable in Python outlives the block that sets it."""
        block = self._block(self._source.parse().body)
        variables = [name for name in self._types if name not in self._source.parameters]
        return "".join(f"{self._types[name]} {name}_ = 0;\n" for name in variables) + block


def _function(name: str, source: Source) -> str:
    parameters = ", ".join(
        f"{_c_type(kind)} {parameter}_" for parameter, kind in source.parameters.items()
    )
    returned = "void" if isinstance(source, Kernel) else _returned(source)
    return f"__device__ inline {returned} {name}_({parameters}) {{\n{_Body(source).text()}\n}}\n"


def entry_name(kernel: Kernel) -> str:
    return f"run_{kernel.name.lstrip('_')}"


def _entry(kernel: Kernel) -> str:
    ranges = [f"{name}_range" for name in kernel.threads]
    declared, passed = [f"index_t {name}" for name in ranges], []
    for k, size in enumerate(ranges):
        passed.append(f"thread / ({' * '.join(['1', *ranges[k + 1 :]])}) % {size}")
    for name, kind in list(kernel.parameters.items())[len(ranges) :]:
        if kind.startswith("Array"):
            shape = [f"{name}_size{k}" for k in range(int(kind.removeprefix("Array")))]
            declared += [f"double* {name}_data", *(f"index_t {size}" for size in shape)]
            passed.append(f"{_c_type(kind)}{{{name}_data, {{{', '.join(shape)}}}}}")
        else:
            declared.append(f"{_c_type(kind)} {name}_")
            passed.append(f"{name}_")
    return (
        f'extern "C" __global__ void {entry_name(kernel)}({", ".join(declared)}) {{\n'
        "const index_t thread = (index_t)blockIdx.x * blockDim.x + threadIdx.x;\n"
        f"if (thread < {' * '.join(ranges)}) body_({', '.join(passed)});\n}}\n"
    )


@cache
def cuda_source(kernel: Kernel) -> str:
    """Translated once, however many back ends the process makes."""
    with TRANSLATING:
        functions = [_function(*named) for named in (kernel.helpers | {"body": kernel}).items()]
    return "\n".join([_PRELUDE, *functions, _entry(kernel)])
