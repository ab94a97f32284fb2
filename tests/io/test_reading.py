"""Mesh files of each kind hold one known mesh, and give it back with its tags."""

import dolfinx
import numpy as np
import pytest
import ufl
from support import COMM, CR, box, box_arrays, half_tags, import_gmsh, integrate, side_tags, summed

import dolfinx_qoest as qo
from dolfinx_qoest.io.reading import read_mesh

meshio = pytest.importorskip("meshio")

# The unit square, with gaps in the numbering, an unused node and a clockwise cell.
SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
4
1 1 "left"
1 2 "Außen rechts"
2 1 "lower"
2 7 "upper"
$EndPhysicalNames
$Nodes
5
2 0 0 0
3 9 9 0
5 1 0 0
11 1 1 0
40 0 1 0
$EndNodes
$Elements
4
1 1 2 1 1 40 2
2 1 2 2 1 5 11
5 2 2 1 1 2 5 11
9 2 2 7 1 2 40 11
$EndElements
"""
RING = """SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 2}; Disk(2) = {0, 0, 0, 1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
hole() = Curve In BoundingBox{-1.1, -1.1, -1, 1.1, 1.1, 1};
Physical Curve("hole") = hole(); Physical Surface("ring") = {3};
Mesh.MeshSizeMax = 0.7;
"""


def written(path, content):
    if COMM.rank == 0:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def with_element(line):
    return SQUARE.replace("$Elements\n4\n", f"$Elements\n5\n{line}\n")


def measure(data, tags, tag):
    """Return the size of a group, from the library's own arrays."""
    problem = qo.Poisson(data.mesh, 0, cell_tags=data.cell_tags, facet_tags=data.facet_tags)
    sizes = problem.grid.volumes[:, None] if tags == "cell_tags" else problem.grid.facet_measures
    return summed(sizes[getattr(problem.domain, tags).select([tag])])


@pytest.mark.mpi
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_names_work_as_numbers_do_through_refinement(encoding, shared_path):
    text = SQUARE if encoding == "utf-8" else SQUARE.replace("\n", "\r\n")
    data = read_mesh(written(shared_path / "a b.MSH", text.encode(encoding)))
    assert isinstance(data, dolfinx.io.gmsh.MeshData) and data.physical_groups["upper"] == (2, 7)
    problem = qo.Poisson(
        data.mesh,
        qo.FacetLoad({"Außen rechts": 6.0}),
        diffusion={"lower": 2.0, 7: 2.0},
        dirichlet={"left": 1.0},
        cell_tags=data.cell_tags,
        facet_tags=data.facet_tags,
    )
    finer = qo.refine(qo.refine(problem))
    assert qo.solve(finer, CR).evaluate([(0.5, 0.3)]) == pytest.approx(2.5)
    assert np.array_equal(finer.facet_tags.find("left"), finer.facet_tags.find(1))
    with pytest.raises(qo.QoestError, match=r"'Left' is unknown.*'left', 'Außen rechts'"):
        qo.Poisson(data.mesh, 1, dirichlet={"Left": 0}, facet_tags=data.facet_tags)


@pytest.mark.mpi
def test_overlapping_groups_are_named_or_kept(shared_path):
    path = written(shared_path / "twice.msh", with_element("3 2 2 7 1 5 11 2"))
    with pytest.raises(qo.QoestError, match="groups 'lower' and 'upper' overlap"):
        read_mesh(path)
    data = read_mesh(path, overlapping=True)
    assert [measure(data, "cell_tags", tag) for tag in ("lower", "upper")] == [0.5, 1]


@pytest.mark.mpi
@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_xdmf_of_dolfinx_keeps_its_tags(encoding, shared_path):
    mesh = box(3, comm=COMM.Split(COMM.rank))
    if COMM.rank == 0:
        kind = getattr(dolfinx.io.XDMFFile.Encoding, encoding)
        with dolfinx.io.XDMFFile(mesh.comm, shared_path / "box.xdmf", "w", kind) as file:
            file.write_mesh(mesh)
            for name, tags in (("cells", half_tags(mesh)), ("sides", side_tags(mesh))):
                tags.name = name
                file.write_meshtags(tags, mesh.geometry)
    data = read_mesh(shared_path / "box.xdmf")
    assert measure(data, "cell_tags", 2) == pytest.approx(0.5)
    assert [measure(data, "facet_tags", tag) for tag in (1, 4)] == pytest.approx([1, 1])


@pytest.mark.parametrize("ending", ["xdmf", "vtu", "mesh", "inp", "vol"])
@pytest.mark.parametrize("with_edges", [False, True])
def test_files_of_meshio(ending, with_edges, tmp_path):
    points, cells = box_arrays(2, 4)
    left = np.flatnonzero(points[:, 0] == 0)
    left = left[np.argsort(points[left, 1])]
    blocks = [("triangle", cells), ("line", np.column_stack([left[:-1], left[1:]]))]
    tags = [np.where(points[cells, 0].mean(axis=1) < 0.5, 1, 2), np.full(4, 3)]
    count = 1 + with_edges
    groups = {"cell_data": {"region": tags[:count]}}
    if ending == "inp":
        sets = {f"set{k}": [np.flatnonzero(t == k) for t in tags[:count]] for k in (1, 2, 3)}
        groups = {"cell_sets": sets}
    flat = np.pad(points, [(0, 1), (0, 1)])
    meshio.write(tmp_path / f"square.{ending}", meshio.Mesh(flat, blocks[:count], **groups))
    data = read_mesh(tmp_path / f"square.{ending}")
    assert measure(data, "cell_tags", "set2" if ending == "inp" else 2) == pytest.approx(0.5)
    assert measure(data, "facet_tags", 3) == 1 if with_edges else data.facet_tags is None


@pytest.mark.parametrize(("encoding", "end"), [("utf-16", "\r\n"), ("cp1252", "\r")])
@pytest.mark.parametrize("ending", ["inp", "geo"])
def test_text_as_other_systems_save_it(ending, encoding, end, tmp_path):
    text = "*NODE\n1, 0, 0\n2, 1, 0\n3, 0, 1\n*ELEMENT, TYPE=CPS3, ELSET=Stück\n1, 1, 2, 3\n"
    if ending == "geo":
        import_gmsh()
        text = '// a comment\nSetFactory("OpenCASCADE");\nRectangle(1) = {0, 0, 0, 1, 0.5};\n'
        text += 'Physical Surface("Stück") = {1};\n'
    data = read_mesh(written(tmp_path / f"a.{ending}", text.replace("\n", end).encode(encoding)))
    assert measure(data, "cell_tags", "Stück") == pytest.approx(0.5)


@pytest.mark.mpi
@pytest.mark.parametrize("order", [3, 6])
def test_script_of_higher_order(order, shared_path):
    import_gmsh()
    data = read_mesh(written(shared_path / "ring.geo", f"{RING}Mesh.ElementOrder = {order};\n"))
    assert integrate(1 * ufl.dx(data.mesh)) == pytest.approx(3 * np.pi, 1e-4)
    rim = ufl.ds(data.physical_groups["hole"].tag, domain=data.mesh, subdomain_data=data.facet_tags)
    assert integrate(1 * rim) == pytest.approx(2 * np.pi, 1e-4)


@pytest.mark.parametrize(("version", "binary", "order"), [(2.2, 1, 2), (2.2, 0, 3), (4.1, 1, 3)])
def test_ball_in_the_formats_of_gmsh(version, binary, order, tmp_path):
    gmsh = import_gmsh()
    gmsh.initialize(interruptible=False)
    try:
        options = {"MshFileVersion": version, "Binary": binary, "ElementOrder": order}
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in (options | {"MeshSizeMin": 0.6}).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.occ.addSphere(0, 0, 0, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(3)
        gmsh.write(str(tmp_path / "ball.msh"))
        data = read_mesh(tmp_path / "ball.msh")
        assert gmsh.model.getEntities(3) == [(3, 1)]
    finally:
        gmsh.finalize()
    assert data.cell_tags is None and data.physical_groups == {}
    volume = integrate(1 * ufl.dx(data.mesh, degree=3))
    assert volume == pytest.approx(4 * np.pi / 3, 3e-3)


COARSE = "Mesh.MeshSizeMin = 9; Mesh.ElementOrder = 4;\n"
BAD_FILES = {
    "it is empty": ("a.msh", "\n"),
    "cut off before the end": ("a.msh", SQUARE[:-30]),
    r"no \$MeshFormat": ("a.msh", 'SystemCall "false";'),
    "cut off or damaged": ("a.vtu", "<VTKFile type="),
    "damaged .ParseError": ("a.xdmf", "<Xdmf><Domain>"),
    "ending is unknown": ("a.docx", "text"),
    "mixed cells, quad and triangle": ("a.msh", with_element("3 3 2 1 1 5 3 11 2")),
    "do not lie in a plane": ("a.msh", SQUARE.replace("11 1 1 0", "11 1 1 0.01")),
    "no triangles.*Physical Surface": ("a.msh", SQUARE.replace("$Elements\n4", "$Elements\n2")),
    "order 4.*Lower": ("a.geo", 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1};' + COARSE),
    "Gmsh fails.*syntax error": ("a.geo", "Point(1) = {0, 0;"),
}


@pytest.mark.mpi
@pytest.mark.parametrize("message", BAD_FILES)
def test_bad_file_is_refused_with_its_cause(message, shared_path):
    name, text = BAD_FILES[message]
    if name.endswith(".geo"):
        import_gmsh()
    with pytest.raises(qo.QoestError, match="No such file"):
        read_mesh(shared_path / name)
    with pytest.raises(qo.QoestError, match=f"Cannot read '.*{name}': .*{message}"):
        read_mesh(written(shared_path / name, text))


def test_slits_and_stray_groups_are_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="groups 'left' are not sides"):
        read_mesh(written(tmp_path / "a.msh", with_element("3 1 2 1 1 5 40")))
    slit = SQUARE.replace("3 9 9 0", "3 1 1 0").replace("2 40 11", "2 40 3")
    with pytest.warns(UserWarning, match="1 points twice"):
        read_mesh(written(tmp_path / "a.msh", slit))
