"""The XDMF description with which ParaView opens the fibres in a result file."""

from pathlib import Path
from xml.etree import ElementTree

from mather_hpc.result import Result
from mather_hpc.sets.build import Fibres
from mather_hpc.store.layout import grid_dataset
from mather_hpc.store.workspace import write_file


def write_xdmf(result: Result, output: Path, scratch_folder: Path | None = None) -> None:
    """Beside the result, if it has fibres."""
    target = (
        output.with_suffix(".xdmf") if output.suffix in (".h5", ".hdf5") else Path(f"{output}.xdmf")
    )
    if (fibres := result.fibres) is not None:
        write_file(target, lambda file: file.write(_describe(fibres, output.name)), scratch_folder)


def _describe(fibres: Fibres, file_name: str) -> bytes:
    def add(
        parent: ElementTree.Element, tag: str, text: str | None = None, **attributes: str
    ) -> ElementTree.Element:
        element = ElementTree.SubElement(parent, tag, attributes)
        element.text = text
        return element

    # A plane is written as a layer one point thick: readers disagree on how to place a 2D mesh.
    axes = [*(values.tolist() for values in fibres.coordinates), [0.0]][:3]
    shape = " ".join(str(len(values)) for values in reversed(axes))
    root = ElementTree.Element("Xdmf", Version="2.0")
    series = add(
        add(root, "Domain"), "Grid", Name="fibres", GridType="Collection", CollectionType="Temporal"
    )
    for frame, time in enumerate(fibres.time.tolist()):
        grid = add(series, "Grid", Name=f"frame {frame}", GridType="Uniform")
        add(grid, "Time", Value=repr(time))
        add(grid, "Topology", TopologyType="3DRectMesh", Dimensions=shape)
        geometry = add(grid, "Geometry", GeometryType="VXVYVZ")
        for values in axes:
            add(
                geometry,
                "DataItem",
                " ".join(map(repr, values)),
                Format="XML",
                Dimensions=str(len(values)),
                NumberType="Float",
                Precision="8",
            )
        for function in (*range(fibres.values.shape[1]), None):
            dataset = grid_dataset(frame, function)
            kind, size = ("Char", "1") if function is None else ("Float", "8")
            attribute = add(
                grid,
                "Attribute",
                Name=dataset.rpartition("/")[2],
                AttributeType="Scalar",
                Center="Node",
            )
            add(
                attribute,
                "DataItem",
                f"{file_name}:{dataset}",
                Format="HDF",
                Dimensions=shape,
                NumberType=kind,
                Precision=size,
            )
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, encoding="utf-8", xml_declaration=True))
