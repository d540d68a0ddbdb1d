"""Rerun tables of the manual, and rewrite them there: `python -m benchmarks hs71 chain`.

A table in the manual lies between two comments. The first has its name and its command, whose
printed tables replace it. With no name, this lists them.
"""

import argparse
import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"<!-- table (?P<name>\S+): (?P<command>.+?) -->\n.*?<!-- end -->", re.DOTALL)


def tables_in(folder):
    """The page and the command of each, by name."""
    pages = sorted(folder.glob("*.md"))
    return {
        x["name"]: (page, x["command"]) for page in pages for x in BLOCK.finditer(page.read_text())
    }


def run(command):
    """What the script prints, which also passes to the terminal."""
    module, *arguments = shlex.split(command)
    call, lines = [sys.executable, "-u", "-m", f"benchmarks.{module}", *arguments], []
    with subprocess.Popen(call, stdout=subprocess.PIPE, text=True, cwd=ROOT) as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            lines.append(line)
    if process.returncode:
        sys.exit(f"benchmarks.{module} failed, so its table is left as it was.")
    return "".join(lines)


def rewrite(page, name, output):
    machine = re.search(r"^device: (.+)", output, re.MULTILINE)
    tables = re.findall(r"(?:^\|.*\|\n)+", output, re.MULTILINE)
    if not tables or not machine:
        sys.exit(f"The command of {name} printed no table or no machine, so nothing is rewritten.")
    compact = re.sub(r" -+ ", "---", re.sub(" +", " ", "\n".join(tables)))

    def block(found):
        if found["name"] != name:
            return found[0]
        first = f"<!-- table {name}: {found['command']} -->"
        source = f"From `python -m benchmarks.{found['command']}`, on {machine[1]}."
        return f"{first}\n\n{compact}\n{source}\n\n<!-- end -->"

    page.write_text(BLOCK.sub(block, page.read_text()))


def main():
    tables = tables_in(ROOT / "docs")
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help='of tables, or "all"')
    names = parser.parse_args().names
    if unknown := set(names) - {*tables, "all"}:
        parser.error(f"no table is named {', '.join(unknown)}. Choose from {', '.join(tables)}.")
    for name, (page, command) in tables.items():
        if not names:
            print(f"{name:20}{page.name:16}benchmarks.{command}")
        elif name in names or "all" in names:
            rewrite(page, name, run(command))


if __name__ == "__main__":
    main()
