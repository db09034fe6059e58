#!/usr/bin/env python3
"""Fails on a circle of imports among a crate's files, or on a layer of src that imports upwards.

Usage: import-circles.py [CRATE_DIRECTORY...]    from the top of the tree; by default, every crate

An import counts against the file that defines the item, so a module that only declares and
re-exports is in no circle. Code under cfg(test) or cfg(loom) is exempt. The layers are the rows of
the table in docs/internals/architecture.md, highest first.
"""

import re
import sys
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

LAYER_TABLE = Path("docs/internals/architecture.md")
NOT_CODE = re.compile(
    r"""//[^\n]* | /\*.*?\*/ | \b[bc]?r(\#*)".*?"\1 | "(?:\\.|[^"\\])*" | '(?:\\.[^']*|[^'\\])'
    | (?<=pub)\([^)]*\)""",
    re.DOTALL | re.VERBOSE,
)
EXEMPT = re.compile(r"#\[cfg\((?:all\(|any\()?(?:test|loom)\b[^\]]*\]")
USE = re.compile(r"\b(pub\s+)?use\s+([^;]+);")
MOD = re.compile(r"\bmod\s+(\w+)\s*;")
PATH = re.compile(r"(?<![\w.])(?<!::)\w+(?:::\w+)*")

Segments = list[str]


@dataclass(eq=False)
class Module:
    file: Path
    parent: "Module | None"
    children: dict[str, "Module"] = field(default_factory=dict)
    names: dict[str, Segments] = field(default_factory=dict)  # what each `use` binds
    globs: list[Segments] = field(default_factory=list)
    paths: list[Segments] = field(default_factory=list)  # all that the file itself needs
    code: str = ""


Graph = dict[Module, dict[Module, str]]


def without_exempt_items(code: str) -> str:
    while found := EXEMPT.search(code):
        depth, end = 0, found.end()
        for end in range(found.end(), len(code)):
            depth += (code[end] in "{([") - (code[end] in "})]")
            if depth < 0 or (depth == 0 and code[end] in ";}"):
                break
        code = code[: found.start()] + code[end + (depth >= 0):]
    return code


def leaves(tree: str) -> Iterator[tuple[str, Segments]]:
    """The names that a `use` binds, each with its path."""
    prefixes: list[Segments] = [[]]
    path: Segments = []
    alias = ""
    for token in re.findall(r"as\s+\w+|\w+|[{},*]", tree + ","):
        if token == "{":
            prefixes.append(prefixes[-1] + path)
            path = []
        elif token in ",}":
            if path:
                whole = prefixes[-1] + ([] if path == ["self"] else path)
                yield alias or whole[-1], whole
            path, alias = [], ""
            if token == "}":
                prefixes.pop()
        elif len(token.split()) == 2:
            alias = token.split()[1]
        else:
            path.append(token)


def load(file: Path, parent: Module | None = None) -> Module:
    module = Module(file, parent)
    code = without_exempt_items(NOT_CODE.sub(" ", file.read_text()))
    folder = file.parent if file.stem in ("lib", "main", "mod") else file.with_suffix("")
    for name in MOD.findall(code):
        child = folder / f"{name}.rs"
        module.children[name] = load(child if child.exists() else folder / name / "mod.rs", module)
    for is_public, tree in USE.findall(code):
        for name, path in leaves(tree):
            if name == "*":
                module.globs.append(path[:-1])
            else:
                module.names[name] = path
            if not is_public:
                module.paths.append(path)
    module.code = MOD.sub("", USE.sub("", code))
    for text in PATH.findall(module.code):
        if "::" in text or (text in module.names and text not in module.children):
            module.paths.append(text.split("::"))
    return module


def defines(module: Module, name: str) -> bool:
    item = rf"\b(?:fn|struct|enum|union|trait|type|const|static|macro_rules!)\s+{re.escape(name)}\b"
    return name in module.names or name in module.children or bool(re.search(item, module.code))


def resolve(module: Module, path: Segments, depth: int = 0) -> Module:
    """The module that defines what `path` names. For another crate's item, the last to name it."""
    if not path or depth > 30:
        return module
    name, rest = path[0], path[1:]
    if name == "self":
        return resolve(module, rest, depth)
    if name in ("crate", "super"):
        if module.parent is None:
            return resolve(module, rest, depth)
        return resolve(module.parent, path if name == "crate" else rest, depth)
    if name in module.children:
        return resolve(module.children[name], rest, depth)
    if name in module.names and module.names[name] != [name]:
        return resolve(module, module.names[name] + rest, depth + 1)
    if not defines(module, name) and all(glob[0] != name for glob in module.globs):
        for glob in module.globs:
            source = resolve(module, glob, depth + 1)
            if source is not module and defines(source, name):
                return resolve(source, path, depth + 1)
    return module


def imports(module: Module) -> Graph:
    """For each module from this one down, those that it imports, each with a path as evidence."""
    targets = {resolve(module, path): "::".join(path) for path in module.paths}
    targets.pop(module, None)
    graph = {module: targets}
    for child in module.children.values():
        graph |= imports(child)
    return graph


def shortest_circle(graph: Graph, start: Module) -> list[Module]:
    trails, seen = deque([[start]]), set()
    while trails:
        trail = trails.popleft()
        for target in graph[trail[-1]]:
            if target is start:
                return trail
            if target not in seen:
                seen.add(target)
                trails.append(trail + [target])
    return []


def circles(graph: Graph) -> Iterator[str]:
    reported = set()
    for module in graph:
        circle = shortest_circle(graph, module)
        if circle and frozenset(circle) not in reported:
            reported.add(frozenset(circle))
            steps = zip(circle, circle[1:] + circle[:1])
            yield "a circle:" + "".join(f"\n    {a.file} uses {graph[a][b]}" for a, b in steps)


def upward_imports(root: Module, graph: Graph) -> Iterator[str]:
    layers = re.findall(r"^\| `src/(\w+)", LAYER_TABLE.read_text(), re.MULTILINE)
    for name in sorted(root.children.keys() - layers):
        yield f"src/{name} is not in the table of layers in {LAYER_TABLE}"
    for module, targets in graph.items():
        for target, path in targets.items():
            low, high = (Path(end.file.parts[1]).stem for end in (module, target))
            if low in layers and high in layers[: layers.index(low)]:
                yield f"{module.file} uses {path}, from the higher layer {high}"


def main() -> int:
    faults: list[str] = []
    crates = [Path(name) for name in sys.argv[1:]] or [Path(), *sorted(Path("crates").iterdir())]
    for crate in crates:
        roots = [file for name in ("lib", "main") if (file := crate / f"src/{name}.rs").exists()]
        if not roots:
            faults.append(f"{crate} is not a crate")
        for root in map(load, roots):
            graph = imports(root)
            faults += circles(graph)
            if crate == Path():
                faults += upward_imports(root, graph)
    print("\n".join(faults) or "No import circles, and no layer imports upwards.")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
