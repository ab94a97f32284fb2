"""A program that has Gmsh open a file, and saves the arrays: `gmsh_process.py FILE ARRAYS.npz`.

It runs in a process of its own. Gmsh has one global state, which the user may be working with,
and can end its process on a damaged file.
"""

import sys

import gmsh
import numpy as np


def _entities(is_script: bool) -> list[tuple[int, int, list[int]]]:
    """List the entities with their groups. A script's cells are those that Gmsh would save."""
    model = gmsh.model
    found = [
        (d, tag, list(model.getPhysicalGroupsForEntity(d, tag))) for d, tag in model.getEntities()
    ]
    top = model.getDimension()
    if is_script and model.getPhysicalGroups(top) and not gmsh.option.getNumber("Mesh.SaveAll"):
        return [(dim, entity, groups) for dim, entity, groups in found if groups or dim < top]
    return found


def _name(dim: int, tag: int) -> str:
    try:
        return str(gmsh.model.getPhysicalName(dim, tag))
    except UnicodeDecodeError as error:  # a script that was saved on Windows
        return error.object.decode("cp1252", "replace")


def main(source: str, target: str) -> None:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(source)
    model, is_script = gmsh.model, source.lower().endswith(".geo")
    if is_script and not len(model.mesh.getElementTypes(model.getDimension())):
        model.mesh.generate(max(model.getDimension(), 1))
    numbers, points, _ = model.mesh.getNodes()
    order = np.argsort(numbers)
    numbers, arrays = numbers[order], {"points": points.reshape(-1, 3)[order]}
    kinds: list[tuple[str, int]] = []
    for dim, entity, groups in _entities(is_script):
        types, _, all_nodes = model.mesh.getElements(dim, entity)
        for element, nodes in zip(types, all_nodes, strict=True):
            name, _, _, width, *_ = model.mesh.getElementProperties(element)
            arrays[f"nodes{len(kinds)}"] = np.searchsorted(numbers, nodes).reshape(-1, width)
            arrays[f"groups{len(kinds)}"] = np.array(groups, int)
            kinds.append((name.split()[0].lower().replace("point", "vertex"), dim))
    names = [(_name(*group), *group) for group in model.getPhysicalGroups()]
    np.savez(target, kinds=np.array(kinds, str), names=np.array(names, str), **arrays)


if __name__ == "__main__":
    main(*sys.argv[1:])
