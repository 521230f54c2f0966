"""The walks: pure JAX over tiles of nodes, with the lane axis last in every array."""
