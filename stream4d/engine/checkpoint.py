"""Live products saved in a workspace, for finalisation or recovery to carry on from."""

import numpy as np

from stream4d.engine.products import Products
from stream4d.engine.survey import Surveyed
from stream4d.formats.disk import replace
from stream4d.formats.packing import pack_setup, unpack_setup
from stream4d.formats.workspace import Workspace


def save_checkpoint(workspace: Workspace, products: Products, sample: tuple[int, ...]) -> None:
    draft = workspace.folder / "products.draft.npz"
    with products.frozen_state() as state:
        setup = np.frombuffer(pack_setup(products.setup), np.uint8)
        np.savez(draft, setup=setup, sample=np.array(sample, np.int64), **state)
    replace(draft, workspace.folder / "products.npz")


def load_checkpoint(workspace: Workspace) -> tuple[Surveyed, Products] | None:
    path = workspace.folder / "products.npz"
    if not path.exists():
        return None
    with np.load(path) as stored:
        state = dict(stored)
    setup = unpack_setup(state.pop("setup").tobytes())
    surveyed = Surveyed(setup, tuple(state.pop("sample").tolist()))
    products = Products(setup, workspace.folder)
    products.restore(state)
    return surveyed, products
