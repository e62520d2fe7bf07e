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
# Some special functions call themselves once, to reflect an argument.
_DEEPEST_RECURSION = 2


@dataclass
class Run:
    lines: list = field(default_factory=list)
    costs: list = field(default_factory=lambda: [(0, 0, 0)])


class Scope:
    """The names of one call of a function. Calls are inlined, so each has registers of its own."""

    def __init__(self, number, addresses):
        self.number, self.addresses = number, dict(addresses)

    def _register(self, name):
        if not re.fullmatch(r"%?[a-zA-Z_]\w*", name) or re.match(
            r"%(clock|lanemask|sm|warp)", name
        ):
            raise UnknownInstruction(f"the operand {name}")
        return f"REGISTER_{self.number}_{name.replace('%', '_')}"

    def label(self, name):
        return f"LABEL_{self.number}_{name.replace('$', '_')}"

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


class Program:
    def __init__(self, module):
        self.module, self.runs, self.labels = module, [Run()], {}
        self.used = Counter()  # Bytes of shared and local memory, and calls so far.
        self.tables, self.module_addresses, self.calling = {}, {}, []

    def allocate(self, variable):
        """The variable's address, as C++."""
        if variable.space in ("const", "global"):
            name, values = f"table{len(self.tables)}_", re.sub("0[df]", "0x", variable.values)
            declared = f"u{variable.bits} {name}[{variable.length}]"
            self.tables[name] = f"alignas(16) static {declared} = {{{values}}};"
            return f"(u64){name}"
        space = "shared" if variable.space == "shared" else "local"
        start = self.used[space]
        self.used[space] += variable.size
        return str(start) if space == "shared" else f"(u64)(local + {start})"

    def mark(self, label):
        self.runs.append(Run())
        self.labels[label] = len(self.runs) - 1

    def add(self, code, instruction, scope):
        guard = f"if ({scope.read(instruction.guard, 'pred')}) " if instruction.guard else ""
        self.runs[-1].lines.append(f"{guard}{{ {code} }}")

    def jump(self, where, instruction, scope):
        self.add(f"return {where};", instruction, scope)
        self.runs.append(Run())

    def inline(self, function, addresses):
        self.used["calls"] += 1
        given = dict(zip(function.parameters, addresses, strict=True))
        scope = Scope(self.used["calls"], self.module_addresses | given)
        for statement in function.statements:
            if isinstance(statement, Label):
                self.mark(scope.label(statement.name))
            elif isinstance(statement, Variable):
                scope.addresses[statement.name] = self.allocate(statement)
            else:
                self.runs[-1].costs.append(instructions.cost(statement))
                self.translate(statement, scope)
        self.mark(scope.label("end"))

    def translate(self, instruction, scope):
        guard, name, words, operands = instruction
        following = len(self.runs)
        if name in ("bra", "ret"):
            self.jump(scope.label(operands[0] if operands else "end"), instruction, scope)
        elif name == "exit":
            self.jump("FINISHED", instruction, scope)
        elif name in ("bar", "barrier") and words in (["sync"], ["warp", "sync"]):
            waiting = "AT_WARP" if "warp" in words else "AT_BARRIER"
            self.jump(f"{following} + {waiting}", instruction, scope)
        elif name in ("shfl", "vote"):
            before, after = instructions.exchange(instruction, scope)
            self.add(before, instruction, scope)
            self.jump(f"{following} + AT_WARP", instruction, scope)
            self.add(after, instruction, scope)
        elif name == "trap" or (name == "call" and set(operands) & set(_FATAL_CALLS)):
            self.add('fail("a trap or a failed assertion");', instruction, scope)
        elif name == "call" and not guard and self.module.functions.keys() & set(operands):
            called = next(x for x in operands if x[0] != "(")
            arguments = [x for group in operands if group != called for x in split(group[1:-1])]
            if self.calling.count(called) == _DEEPEST_RECURSION:
                self.add('fail("a recursion that is too deep");', instruction, scope)
                return
            self.calling.append(called)
            self.inline(self.module.functions[called], [scope.addresses[x] for x in arguments])
            self.calling.pop()
        else:
            self.add(instructions.meaning(instruction, scope), instruction, scope)

    def text(self):
        bodies = ["\n".join(run.lines) for run in self.runs]
        registers = [dict.fromkeys(re.findall(r"REGISTER_\w+", body)) for body in bodies]
        # A register that only one run names is a variable of that run, which is much quicker.
        named = Counter(name for own in registers for name in own)
        kept = {name: i for i, name in enumerate(x for x, runs in named.items() if runs > 1)}
        parts = [line for name, line in self.tables.items() if any(name in x for x in bodies)]
        for number, (body, own) in enumerate(zip(bodies, registers, strict=True)):
            head = "".join(f"u64 {x} = 0;" for x in own if x not in kept)
            body = re.sub(
                r"REGISTER_\w+", lambda x: f"r[{kept[x[0]]}]" if x[0] in kept else x[0], body
            )
            body = re.sub(r"LABEL_\w+", lambda x: str(self.labels[x[0]]), body)
            last = number + 1 if number + 1 < len(bodies) else "FINISHED"
            parts.append(f"static int run{number}(u64 *r) {{ {head}\n{body}\nreturn {last}; }}")
        costs = (", ".join(str(sum(x)) for x in zip(*run.costs, strict=True)) for run in self.runs)
        table = ", ".join(f"{{run{i}, {{{cost}}}}}" for i, cost in enumerate(costs))
        sizes = f"{len(kept)}, {self.used['local']}, {self.used['shared']}"
        return "\n".join([*parts, f"static Run runs[] = {{{table}}};", f"KERNEL(runs, {sizes})"])


def translate(module, name):
    program, kernel = Program(module), module.kernels[name]
    everything = repr([kernel, *module.functions.values()])
    for variable in module.variables:
        if variable.space != "param" and variable.name in everything:
            program.module_addresses[variable.name] = program.allocate(variable)
    program.inline(kernel, [f"(u64)arguments[{i}]" for i in range(len(kernel.parameters))])
    return program.text()
