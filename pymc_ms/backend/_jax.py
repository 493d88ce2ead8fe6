"""The likelihood under JAX: a callback to the kernel, with its exact gradient.

Importing this registers it. That happens when a graph with the Op is first rewritten for JAX.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.link.jax.dispatch import jax_funcify

from pymc_ms.backend._op import HEADER, LikelihoodOp


@jax_funcify.register(LikelihoodOp)
def _funcify(op: LikelihoodOp, node: Any, **_: Any) -> Any:
    op.load()

    def call(parameters: Any, integers: Any, numbers: Any) -> Any:
        """The plan and the rule are constants by now, so they need not pass through JAX."""
        if any(isinstance(own, jax.core.Tracer) for own in (integers, numbers)):
            raise NotImplementedError(
                "Under JAX the panel must be a constant of the graph, as pm.sample makes it."
            )
        data = np.asarray(integers), np.asarray(numbers)
        owners = data[0][HEADER : HEADER + parameters.shape[0]]
        shapes = [
            jax.ShapeDtypeStruct(s, jnp.float64) for s in ((owners[-1] + 1,), parameters.shape)
        ]

        def kernel(values: Any) -> Any:
            return list(op.compute(np.asarray(values), *data))

        @jax.custom_jvp
        def both(values: Any) -> Any:
            return tuple(jax.pure_callback(kernel, shapes, values, vmap_method="sequential"))

        @both.defjvp
        def with_tangent(primals: Any, tangents: Any) -> Any:
            loglik, gradient = both(*primals)
            by_period = (gradient * tangents[0]).sum(axis=1)
            change = jax.ops.segment_sum(by_period, owners, len(loglik), indices_are_sorted=True)
            return (loglik, gradient), (change, jnp.zeros_like(gradient))

        return both(parameters)

    return call
