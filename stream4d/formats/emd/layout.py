"""Where things are in the file, and how its nodes are marked."""

import re
from collections.abc import Container

import h5py

FORMAT_VERSION = 2
VERSION_ATTRIBUTE = "stream4d_format"

FRAMES = "recording/frames"
DATACUBE = "scan/datacube/data"
INDEX = "stream4d/index"
METADATA = "stream4d/metadata"
SETUP = "stream4d/setup"
LOG = "stream4d/log"

RESERVED_NAMES = ("datacube", "braggvectors", "metadatabundle")


def node(parent: h5py.Group, name: str, group_type: str, python_class: str) -> h5py.Group:
    """A new EMD 1.0 node."""
    group = parent.create_group(name)
    group.attrs["emd_group_type"] = group_type
    group.attrs["python_class"] = python_class
    return group


def link(parent: h5py.Group, name: str, target: h5py.HLObject) -> None:
    """Add a soft link. RosettaSciIO does not follow these, so it sees no array twice."""
    parent[name] = h5py.SoftLink(target.name)


def free_name(name: str, taken: Container[str]) -> str:
    """`name`, made fit for HDF5 and different from those `taken`."""
    base = re.sub(r"[/\x00-\x1f\ud800-\udfff]", "_", name[:200])
    if not base.strip("."):
        base = "_" + base
    candidate, number = base, 1
    while candidate in taken:
        number += 1
        candidate = f"{base}_{number}"
    return candidate


def hidden_dataset(parent: h5py.Group, name: str, **options: object) -> h5py.Dataset:
    """A dataset in a node, which RosettaSciIO will not mistake for the node's array."""
    if not name.startswith(("data", "pointlist", "realslice", "diffractionslice", "counted_")):
        return parent.create_dataset(name, **options)
    store = parent.file.require_group("stream4d/linked")
    dataset = store.create_dataset(str(len(store)), **options)
    link(parent, name, dataset)
    return dataset
