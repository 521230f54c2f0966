import jax.numpy as jnp
import numpy as np

from musejax._guides.auditor import Auditor
from musejax._guides.follow import Node
from musejax._guides.guide import Guide
from musejax._guides.plan import no_audits


def test_a_forbidden_action_never_competes_in_an_audit():
    """Action 0 is taken and its children are corrected downwards. Action 1 is worse still."""
    guide = Guide(*[None] * 8)._replace(audits=no_audits(1))
    node = Node.blank(1, 3)
    offers = jnp.array([[0.0], [0.0], [-jnp.inf]])
    node = node._replace(actions=node.actions._replace(offers=offers), presumed=jnp.zeros(1))
    means = np.zeros((4, 2, 3, 1))
    means[0, :, 1], means[1, :, 1], means[2, :, 0] = -5, 25, -1
    assert Auditor(guide, 3).settle(node, jnp.zeros(1, int), 1.0, jnp.asarray(means)) == 0
