"""Run the bash and python blocks of the README and the docs, and the scripts in examples/.

A page runs in order, in a scratch folder of its own. Its python blocks share their variables, and
so do its bash blocks. A block marked sh or text is not run.
"""

import os
import re
import subprocess
import sys
import tempfile
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
SECONDS_FOR_A_PAGE = 900


def run_blocks(page: Path) -> None:
    text, names, environment = page.read_text(), {"__name__": "__main__"}, dict(os.environ)
    for block in BLOCK.finditer(text):
        line, code = text.count("\n", 0, block.start(3)), textwrap.dedent(block[3])
        if block[2] == "python":
            # The blank lines make a traceback point at the page's own line.
            exec(compile("\n" * line + code, page, "exec"), names)
        elif block[2] == "bash":
            print(f"{page.name}, line {line}", flush=True)
            subprocess.run(
                ["bash", "-euaxo", "pipefail", "-c", f"{code}\nenv -0 > .variables"],
                env=environment,
                check=True,
            )
            saved = Path(".variables").read_text().strip("\0").split("\0")
            environment = dict(each.split("=", 1) for each in saved)


def check(path: Path) -> bool:
    data = Path(os.environ.get("JAXCITY_TEST_DATA", ROOT.parent / "shared" / "data")).resolve()
    search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    arguments = [path, "--out", "out"] if path.suffix == ".py" else [__file__, "--page", path]
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as scratch:
        for folder in ("examples", "benchmarks"):
            Path(scratch, folder).symlink_to(ROOT / folder)
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=scratch,
            env=os.environ | {"JAXCITY_TEST_DATA": str(data), "PATH": search},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=SECONDS_FOR_A_PAGE,
        )
    outcome = f"FAILED\n{done.stdout}" if done.returncode else "ok"
    print(f"{path.name} ({time.perf_counter() - start:.0f} s): {outcome}", flush=True)
    return done.returncode == 0


def main(arguments: list[str]) -> int:
    if arguments[:1] == ["--page"]:
        run_blocks(Path(arguments[1]))
        return 0
    everything = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/[!_]*.py")]
    with ThreadPoolExecutor(2) as pool:
        passed = list(pool.map(check, [Path(each).resolve() for each in arguments] or everything))
    print(f"examples: {sum(passed)} passed, {passed.count(False)} failed")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
