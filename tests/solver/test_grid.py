import numpy as np
from hypothesis import given, strategies as st

from mfgjax.game import Pace
from mfgjax.solver import grid
from mfgjax.solver.interpolation import Stencil

paces = st.builds(Pace, *[st.integers(4, 30).map(lambda n: 2**n)] * 3)


@given(pace=paces, steps=st.integers(1, 400), slices=st.integers(1, 400))
def test_every_stride_has_a_node_at_every_edge(pace, steps, slices):
    on = grid.graded(pace, steps, slices)
    starts, ends = on.steps
    np.testing.assert_array_equal(
        on.integer_times[ends] - on.integer_times[starts], 2 << on.octaves
    )
    for stride in grid.STRIDES:
        edges = on.fractions[::stride][list(on.breaks(stride))]
        np.testing.assert_allclose(edges, np.arange(1, slices) / slices)


@given(steps=st.integers(8, 200), slices=st.integers(2, 40))
def test_interpolation_is_exact_for_a_quartic_in_each_slice(steps, slices):
    def curve(t):
        return (t * slices % 1 - 0.5) ** 4

    on, at = grid.graded(Pace(), steps, slices), np.random.default_rng(0).random(50)
    nodes, weights = Stencil.of(on.fractions[::2], at, on.breaks(2))
    found = np.sum(curve(on.fractions[::2])[nodes] * weights, axis=1)
    np.testing.assert_allclose(found, curve(at), atol=1e-10)
