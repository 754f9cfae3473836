"""No module imports itself by way of others, even for types only or inside a function."""

from graphlib import CycleError, TopologicalSorter

import grimp
import pytest


def test_there_are_no_import_circles():
    graph = grimp.build_graph("stream4d", "stream4d_sim", "stream4d_dashboard", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "stream4d.api.live" in imports["stream4d"]  # which is under TYPE_CHECKING
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        pytest.fail("an import circle: " + " imports ".join(reversed(error.args[1])))
