"""The `musejax` command."""

import argparse

import musejax as mj


def main() -> int:
    parser = argparse.ArgumentParser(prog="musejax")
    price = parser.add_subparsers(required=True).add_parser("price")
    price.add_argument("--assets", type=int, default=5)
    price.add_argument("--draws", type=float, default=1e6)
    price.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    model = mj.GBM([100.0] * args.assets, 0.2, 0.05)
    print(mj.estimate(mj.bermudan(model, mj.BasketPut(100.0), [0, 1, 2, 3]), args.seed, args.draws))
    return 0
