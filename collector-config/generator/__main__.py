"""Writes the Prometheus rules and the Grafana dashboards: `python collector-config/generator`."""

import argparse
import json
import sys
from pathlib import Path

from dashboards import dashboards
from names import Names
from prices import TokenPrice, token_prices
from rules import rules_file

from agent_otel._config.parsers import metric_prefix
from agent_otel._config.settings import Settings

HOME = Path(__file__).resolve().parents[1]


def files(names: Names, prices: list[TokenPrice]) -> dict[str, str]:
    boards = {
        f"grafana/dashboards/{name}.json": json.dumps(board, indent=2) + "\n" for name, board in dashboards(names)
    }
    return {"prometheus/rules.yaml": rules_file(names, prices), **boards}


def main() -> int:
    parser = argparse.ArgumentParser(prog="generator", description=__doc__)
    parser.add_argument("--prefix", type=metric_prefix, default=Settings().metric_prefix, help="of the metrics' names")
    parser.add_argument("--prices", type=Path, default=HOME / "prices.yaml", help="a file as for OTEL_AGENT_PRICES")
    parser.add_argument("--output", type=Path, default=HOME, help="the folder to write into")
    parser.add_argument("--check", action="store_true", help="write nothing, and fail if a file is stale")
    options = parser.parse_args()
    try:
        prices = token_prices(options.prices)
    except ValueError as error:
        parser.error(f"{options.prices}: {error}")

    stale = False
    for name, text in files(Names(options.prefix), prices).items():
        path = options.output / name
        if not options.check:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")
        elif not path.exists() or path.read_text(encoding="utf-8") != text:
            stale = True
            print(f"{name} is stale; run `python collector-config/generator`", file=sys.stderr)
    if stale:
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
