"""A kernel as C++: a function for each straight run of instructions, which returns the next run."""

import re
from collections import Counter
from dataclasses import dataclass, field

from host_cupy.ptx import instructions
from host_cupy.ptx.syntax import Label, UnknownInstruction, Variable, split

_SPECIAL = {"%tid.x": "thread", "%ctaid.x": "block", "%ntid.x": "threads", "%nctaid.x": "blocks"}
_SPECIAL |= {"%laneid": "lane()", "WARP_SZ": "32"}
for _axis in "yz":  # Grids and blocks have one dimension.
    _SPECIAL |= {f"%tid.{_axis}": "0", f"%ctaid.{_axis}": "0"}
    _SPECIAL |= {f"%ntid.{_axis}": "1", f"%nctaid.{_axis}": "1"}
_FATAL_CALLS = ("__assertfail", "vprintf")


@dataclass
class Run:
    lines: list = field(default_factory=list)
    costs: list = field(default_factory=lambda: [(0, 0, 0)])


class Scope:
    """The names within one function. ``addresses`` are those of its variables, as C++."""

    def __init__(self, addresses):
        self.addresses = dict(addresses)

    def _register(self, name):
        if not re.fullmatch(r"%?[a-zA-Z_]\w*", name) or re.match(
            r"%(clock|lanemask|sm|warp)", name
        ):
            raise UnknownInstruction(f"the operand {name}")
        return f"REGISTER_{name.replace('%', '_')}"

    def label(self, name):
        return f"LABEL_{name.replace('$', '_')}"

    def read(self, operand, kind):
        if operand[0] == "!":
            return "!" + self.read(operand[1:], kind)
        if operand[:2] in ("0d", "0f"):
            return f"from_bits<{kind}>(0x{operand[2:]}ull)"
        if re.match(r"-?\d", operand):
            return f"({kind})({operand.rstrip('U')}ull)"
        if known := _SPECIAL.get(operand) or self.addresses.get(operand):
            return f"({kind})({known})"
        return f"from_bits<{kind}>({self._register(operand)})"

    def write(self, operand, kind, value):
        return "" if operand == "_" else f"{self._register(operand)} = to_bits<{kind}>({value});"


def _address(variable, used, tables):
    """Make room for a variable. ``used`` holds the bytes of shared and local memory so far."""
    if variable.space in ("const", "global"):
        name, values = f"table{len(tables)}", re.sub("0[df]", "0x", variable.values)
        tables.append(
            f"alignas(16) static u{variable.bits} {name}[{variable.length}] = {{{values}}};"
        )
        return f"(u64){name}"
    space = "shared" if variable.space == "shared" else "local"
    start = used[space]
    used[space] += variable.size
    return str(start) if space == "shared" else f"(u64)(local + {start})"


class Translation:
    """One function, as runs. ``called`` gains the names of the functions that it calls."""

    def __init__(self, function, addresses, used, tables, called):
        given = {name: f"(u64)arguments[{i}]" for i, name in enumerate(function.parameters)}
        self.scope, self.called = Scope(addresses | given), called
        self.runs, self.labels = [Run()], {}
        for statement in function.statements:
            if isinstance(statement, Label):
                self.runs.append(Run())
                self.labels[self.scope.label(statement.name)] = len(self.runs) - 1
            elif isinstance(statement, Variable):
                self.scope.addresses[statement.name] = _address(statement, used, tables)
            else:
                self.runs[-1].costs.append(instructions.cost(statement))
                self.translate(statement)

    def add(self, code, guard):
        condition = f"if ({self.scope.read(guard, 'pred')}) " if guard else ""
        self.runs[-1].lines.append(f"{condition}{{ {code} }}")

    def jump(self, where, guard):
        self.add(f"return {where};", guard)
        self.runs.append(Run())

    def translate(self, instruction):
        guard, name, words, operands = instruction
        following = len(self.runs)
        if name == "bra":
            self.jump(self.scope.label(operands[0]), guard)
        elif name == "ret":
            self.jump("FINISHED", guard)
        elif name in ("bar", "barrier") and words in (["sync"], ["warp", "sync"]):
            self.jump(f"{following} + {'AT_WARP' if 'warp' in words else 'AT_BARRIER'}", guard)
        elif name in ("shfl", "vote"):
            before, after = instructions.exchange(instruction, self.scope)
            self.add(before, guard)
            self.jump(f"{following} + AT_WARP", guard)
            self.add(after, guard)
        elif name == "trap" or (name == "call" and set(operands) & set(_FATAL_CALLS)):
            self.add('fail("a trap or a failed assertion");', guard)
        elif name == "call":
            function = next(x for x in operands if x[0] != "(")
            if function not in self.called:
                self.called.append(function)
            arguments = [x for group in operands if group != function for x in split(group[1:-1])]
            pointers = ", ".join(f"(void *){self.scope.addresses[x]}" for x in arguments)
            number = self.called.index(function)
            self.add(f"void *given[] = {{{pointers}}}; function{number}(given);", guard)
        else:
            self.add(instructions.meaning(instruction, self.scope), guard)

    def text(self):
        """The C++ of a table named ``runs``, and of how many registers outlive a run."""
        bodies = ["\n".join(run.lines) for run in self.runs]
        registers = [dict.fromkeys(re.findall(r"REGISTER_\w+", body)) for body in bodies]
        # A register that only one run names is a variable of that run, which is much quicker.
        named = Counter(name for own in registers for name in own)
        lasting = [name for name, runs in named.items() if runs > 1]
        meanings = {name: f"r[{i}]" for i, name in enumerate(lasting)} | self.labels
        parts = [f"enum {{ REGISTERS = {len(lasting)} }};"]
        for number, (body, own) in enumerate(zip(bodies, registers, strict=True)):
            head = "".join(f"u64 {name} = 0;" for name in own if name not in meanings)
            body = re.sub(r"(REGISTER|LABEL)_\w+", lambda x: str(meanings.get(x[0], x[0])), body)
            last = number + 1 if number + 1 < len(bodies) else "FINISHED"
            parts.append(f"static int run{number}(u64 *r) {{ {head}\n{body}\nreturn {last}; }}")
        costs = (", ".join(str(sum(x)) for x in zip(*run.costs, strict=True)) for run in self.runs)
        table = ", ".join(f"{{run{i}, {{{cost}}}}}" for i, cost in enumerate(costs))
        return "\n".join([*parts, f"static Run runs[] = {{{table}}};"])


def translate(module, name):
    kernel, used, tables, called = module.kernels[name], Counter(), [], []
    everything = repr([kernel, *module.functions.values()])
    variables = (x for x in module.variables if x.space != "param" and x.name in everything)
    addresses = {variable.name: _address(variable, used, tables) for variable in variables}
    parts = [Translation(kernel, addresses, used, tables, called).text()]
    parts.append(f"KERNEL({used['local']}, {used['shared']})")
    for number, function in enumerate(called):  # The list grows meanwhile.
        if function not in module.functions:
            raise UnknownInstruction(f"call {function}")
        own = Counter()
        text = Translation(module.functions[function], addresses, own, tables, called).text()
        parts.append(f"namespace in{number} {{\n{text}\n}}")
        parts.append(f"FUNCTION(function{number}, in{number}, {own['local']})")
    declared = [f"static void function{number}(void **);" for number in range(len(called))]
    return "\n".join([*tables, *declared, *parts])
