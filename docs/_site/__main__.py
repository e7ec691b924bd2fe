"""Build the site in docs/_build/html. Any warning, such as a broken link, fails the build."""

import argparse
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from sphinx.cmd.build import build_main

from docs._site import executed, reference, sources

BUILD = executed.ROOT / "docs" / "_build"


def build_site(directory: Path) -> int:
    """Build the site in `directory`/html, from the stored runs. Return Sphinx's status."""
    for part in ("source", "doctrees", "html", "jupyter_execute"):
        shutil.rmtree(directory / part, ignore_errors=True)
    for name, content in sources.collect_sources().items():
        (directory / "source" / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / "source" / name).write_bytes(content)
    options = ["--quiet", "--fail-on-warning", "--keep-going", "--conf-dir", Path(__file__).parent]
    paths = ["--doctree-dir", directory / "doctrees", directory / "source", directory / "html"]
    return build_main([str(word) for word in [*options, *paths]])


def main() -> int:
    """Remake the generated pages, run the notebooks that have changed, and build."""
    parser = argparse.ArgumentParser(prog="python -m docs._site", description=__doc__)
    parser.add_argument(
        "--only", nargs="*", metavar="TEXT", help="run only the notebooks with this in their name"
    )
    only = parser.parse_args().only
    reference.write_pages()
    outdated = [
        name
        for name in executed.list_notebooks()
        if not executed.get_cache_path(name).exists()
        and not executed.find_missing_package(name)
        and (only is None or any(text in name for text in only))
    ]
    with ThreadPoolExecutor(
        int(os.environ.get("NFIM_CORES") or min(os.process_cpu_count() or 1, 4))
    ) as pool:
        list(pool.map(executed.run_notebook, outdated))
    status = build_site(BUILD)
    print("The build failed: see above." if status else f"Open {BUILD / 'html' / 'index.html'}")
    return status


if __name__ == "__main__":
    sys.exit(main())
