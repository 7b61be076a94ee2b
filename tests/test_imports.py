import graphlib

import grimp


def test_no_circle_runs_through_a_folders_init():
    """The contracts in pyproject.toml do not see those. Imports for type checking count too."""
    graph = grimp.build_graph("mfgjax", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("mfgjax.game.rules") < order.index("mfgjax.game")
