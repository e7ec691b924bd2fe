"""Headless Chromium with the outside network blocked, and a JupyterLab of its own on loopback."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from importlib.util import find_spec

import psutil
import pytest

TIMEOUT = 180_000  # ms; a first run compiles the equations, perhaps on a busy machine

PLOTS = """(element) => {
  // Bokeh draws inside shadow roots, so search its own index of views.
  const roots = window.Bokeh?.index.roots.filter((view) => element.contains(view.el)) ?? [];
  const findFigures = (view) =>
    view.model.type == "Figure" ? [view] : (view.child_views ?? []).flatMap(findFigures);
  return roots.flatMap(findFigures);
}"""
DATA = f"""(element) => ({PLOTS})(element).map((view) => JSON.stringify(
  view.model.renderers.map((renderer) => renderer.data_source?.data.ys?.map((y) => [...y]))))"""
AXES = f"""(element) => ({PLOTS})(element).map(({{model}}) => [
  model.left[0].axis_label, model.y_range.start, model.y_range.end])"""
RIGHT_EDGES = f"""(element) => ({PLOTS})(element).flatMap((view) => [
  view.el.getBoundingClientRect().right,
  ...view.model.above.concat(view.model.right).filter((model) => model.type == "Legend")
    .map((model) => view.owner.get_one(model).el.getBoundingClientRect().right)])"""
INK = f"""(element) => ({PLOTS})(element).map((view) => {{
  const canvas = view.canvas_view.primary.canvas, frame = view.frame.bbox;
  if (!view.has_finished() || frame.width < 100 || frame.height < 60) return 0;
  const inside = [frame.left + 3, frame.top + 3, frame.width - 6, frame.height - 6];
  const pixels = canvas.getContext("2d").getImageData(...inside).data;
  let count = 0;  // of pixels darker than the grid
  for (let k = 0; k < pixels.length; k += 4)
    count += pixels[k + 3] > 0 && Math.min(pixels[k], pixels[k + 1], pixels[k + 2]) < 200;
  return count;
}})"""


def find_chromium():
    """Return the browser's path. Without one, skip the test; in CI, fail it."""
    names = ("chromium", "chromium-browser", "google-chrome", "chrome")
    configured = os.environ.get("NFIM_CHROMIUM")
    path = next(filter(None, map(shutil.which, [configured] if configured else names)), None)
    if path is None or not find_spec("playwright"):
        reason = "needs playwright, and Chromium on PATH or at NFIM_CHROMIUM"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return path


@contextmanager
def open_page(allowed="file:"):
    """Yield a page 1280 pixels wide, and a list of its script errors and blocked requests."""
    path, problems = find_chromium(), []
    from playwright.sync_api import sync_playwright

    def abort_request(route):
        problems.append(f"request for {route.request.url}")
        route.abort()

    def record_console_error(message):
        if message.type == "error":
            problems.append(f"{message.text} ({message.location['url']})")

    with sync_playwright() as playwright:
        disable_dns = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        browser = playwright.chromium.launch(
            executable_path=path, args=[disable_dns, "--no-proxy-server"]
        )
        try:
            page = browser.new_page(viewport={"width": 1280, "height": 768})
            page.set_default_timeout(TIMEOUT)
            page.route(lambda url: not url.startswith((allowed, "data:", "blob:")), abort_request)
            page.on("pageerror", lambda error: problems.append(str(error)))
            page.on("console", record_console_error)
            yield page, problems
        finally:
            browser.close()


def wait_until(page, condition, description, timeout=30):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, f"Timed out waiting until {description}."
        page.wait_for_timeout(50)


@contextmanager
def serve_lab(directory, notebooks):
    """Serve a copy of `notebooks` from `directory`, and yield the server's address and token."""
    shutil.copytree(
        notebooks, directory / "notebooks", ignore=shutil.ignore_patterns(".*", "results")
    )
    variables = ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR")
    variables += ("JUPYTERLAB_SETTINGS_DIR", "JUPYTERLAB_WORKSPACES_DIR")
    token = secrets.token_hex(16)
    environment = os.environ | {name: str(directory / name) for name in variables}
    settings = directory / "JUPYTERLAB_SETTINGS_DIR" / "@jupyterlab" / "apputils-extension"
    settings.mkdir(parents=True)
    (settings / "notification.jupyterlab-settings").write_text('{"fetchNews": "false"}', "utf-8")
    command = [sys.executable, "-m", "jupyterlab", "--no-browser", "--allow-root"]
    command += ["--ip=127.0.0.1", "--port=0", "--expose-app-in-browser"]
    command += ["--LabApp.extension_manager=readonly", "--LabApp.news_url=None"]
    command += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    with (directory / "lab.log").open("wb") as log:
        server = psutil.Popen(
            command,
            cwd=directory / "notebooks",
            env=environment | {"JUPYTER_TOKEN": token},
            stdout=log,
            stderr=subprocess.STDOUT,
        )
    try:
        yield _wait_for_address(server, directory), token
    finally:
        with suppress(psutil.NoSuchProcess):
            for process in [*server.children(recursive=True), server]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        server.wait()


def _wait_for_address(server, directory):
    deadline = time.monotonic() + TIMEOUT / 1000
    while server.poll() is None and time.monotonic() < deadline:
        for file in (directory / "JUPYTER_RUNTIME_DIR").glob("jpserver-*.json"):
            with suppress(ValueError):  # still being written
                return f"http://127.0.0.1:{json.loads(file.read_text('utf-8'))['port']}"
        time.sleep(0.1)
    raise RuntimeError(f"JupyterLab did not start:\n{(directory / 'lab.log').read_text('utf-8')}")


def open_notebook(page, address, token, name):
    """Open a notebook in a workspace of its own, and wait for its kernel."""
    page.goto(f"{address}/lab/workspaces/{secrets.token_hex(4)}/tree/{name}?token={token}")
    wait_for_kernel(page)


def wait_for_kernel(page):
    page.wait_for_function(
        "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status == 'idle'"
    )


def run_command(page, name, **arguments):
    script = "([name, args]) => jupyterapp.commands.execute(name, args).then(() => null)"
    page.evaluate(script, [name, arguments])


def run_all(page):
    run_command(page, "notebook:run-all-cells")


def widget_cell(page, name):
    """Return the cell that shows the widget of this class, once both its plots are drawn."""
    cell = page.locator(".jp-CodeCell", has_text=f"views.{name}(").first
    cell.locator(".jp-OutputArea").evaluate("(element) => element.scrollIntoView()")
    wait_until(page, lambda: len(ink := cell.evaluate(INK)) == 2 and min(ink), f"{name} is drawn")
    return cell


def find_slider(cell, label):
    return cell.locator(".widget-slider", has=cell.page.get_by_text(label, exact=True))
