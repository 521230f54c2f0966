"""Write docs/benchmarks.md from the results in bench/results/.

    python bench/page.py

Each benchmark calls `record`, which replaces its own result and writes the page again. A result is
a section of the page: its method, its figures, and the version and machine that measured them.
"""

import datetime
import os
import platform
import shlex
import sys
import textwrap
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "bench/results"
PAGE = ROOT / "docs/benchmarks.md"
ORDER = [
    *("device", "book", "greeks", "recursion", "regression", "published", "first_prices"),
    *("scaling", "american", "continuous", "risk", "generated", "zoo", "hard", "large"),
    *("ablations", "paper"),
]
DETAIL = "\n## Every row\n\n"  # What follows this heading stays out of the page.
PREFACE = """\
# Benchmarks

<!-- Written by bench/page.py from bench/results/. Change those, and not this file. -->

Each section ends with the version that measured it, the machine and a command. The commands need
Linux, idle cores and `pip install ".[bench]"`, and each rewrites its section. Seconds on a shared
machine can vary by a factor of two, so trust the ratios more.

A peer wins where a rough price of one option will do, since musejax first compiles for some
seconds. On one or two assets, finite differences give more digits sooner.
"""


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in lines)


def measured_with():
    import jax

    import musejax

    described = Path("/proc/cpuinfo").read_text().partition("model name")[2]
    processor = described.partition("\n")[0].strip(": \t") or platform.machine()
    card = "no GPU" if jax.default_backend() == "cpu" else jax.devices()[0].device_kind
    precision = "float64" if jax.config.jax_enable_x64 else "float32"
    cores = len(os.sched_getaffinity(0))
    command = shlex.join(["python", f"bench/{Path(sys.argv[0]).name}", *sys.argv[1:]])
    return (
        f"Measured with **musejax {musejax.__version__}** on {datetime.date.today()}: {processor}, "
        f"{cores} core{'s' * (cores > 1)}, {card}, Python {platform.python_version()}, "
        f"JAX {jax.__version__} in {precision}. To repeat it, run `{command}`."
    )


def record(name, title, method, figures, detail=""):
    """Replace one result. All arguments are Markdown, and `detail` is left out of the page."""
    method = textwrap.fill(" ".join(method.split()), 100, break_on_hyphens=False)
    text = f"# {title}\n\n{method}\n\n{figures}\n\n{measured_with()}\n"
    if detail:
        text += f"{DETAIL}{detail}\n"
    (RESULTS / f"{name}.md").write_text(text, encoding="utf-8")
    write()


def contents():
    sections = [PREFACE]
    for path in sorted(RESULTS.glob("*.md"), key=lambda path: ORDER.index(path.stem)):
        section, _, detail = path.read_text(encoding="utf-8").partition(DETAIL)
        if detail:
            section += f"Every row is in `bench/results/{path.name}`.\n"
        sections.append(f"#{section}")
    return "\n".join(sections)


def write():
    PAGE.write_text(contents(), encoding="utf-8")


if __name__ == "__main__":
    write()
