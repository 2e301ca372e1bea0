"""Values and gradients of a batch that is spread over several hosts.

Run it once on each host, with the same coordinator and a different rank:

    python examples/several_hosts.py --coordinator HOST:PORT --processes 2 --rank 0

With no coordinator it runs in one process.
"""

import argparse

import jax
import numpy as np

import laxjax as lj


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--coordinator", help="the address at which rank 0 listens")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--rank", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a small run")
    parser.add_argument("--out", help="save the results to this .npz file")
    args = parser.parse_args()
    if args.coordinator:
        jax.distributed.initialize(
            args.coordinator, args.processes, args.rank, coordinator_bind_address=args.coordinator
        )
    jax.config.update("jax_enable_x64", True)

    # Every process builds the same inputs, solves its devices' share, and receives the whole result.
    problem = lj.problems.gear(steps=20 if args.quick else 100)
    x0s = np.random.default_rng(0).uniform(-0.09, 0.09, (22 if args.quick else 4096, 4))

    def mean_value(x0s, ratio):
        values = lj.solve_batch(
            problem, x0s, {"ratio": ratio}, keep=["value"], chunk_size=4 if args.quick else None
        ).value
        return values.mean(), values

    (by_state, by_ratio), values = jax.jit(jax.grad(mean_value, (0, 1), has_aux=True))(x0s, 3.0)
    mean = np.mean(np.asarray(values))
    print(f"rank {args.rank}, {jax.device_count()} devices: mean value {mean:.6f}, slope {by_ratio:.6f}")
    if args.out:
        results = dict(values=values, state_gradients=by_state, ratio_gradient=by_ratio)
        np.savez(args.out, x0s=x0s, devices=jax.device_count(), **results)


if __name__ == "__main__":
    main()
