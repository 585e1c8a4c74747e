"""``.. example::`` shows code, runs it, and shows what it printed and drew. A page shares one namespace."""

import contextlib
import io
import tempfile
import warnings
from pathlib import Path
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

_PAGES: dict[str, tuple[dict[str, Any], tempfile.TemporaryDirectory]] = {}


class Example(SphinxDirective):
    has_content = True

    def run(self) -> list[nodes.Node]:
        code, page = "\n".join(self.content), self.env.docname
        if page not in _PAGES:
            _PAGES[page] = {}, tempfile.TemporaryDirectory()
        namespace, folder = _PAGES[page]
        with (
            contextlib.chdir(folder.name),
            contextlib.redirect_stdout(io.StringIO()) as printed,
            warnings.catch_warnings(record=True) as caught,
        ):
            exec(compile(code, f"{page}.rst, line {self.lineno}", "exec"), namespace)
        output = "".join(f"Warning: {item.message}\n" for item in caught) + printed.getvalue()
        shown = [nodes.literal_block(code, code, language="python")]
        if output:
            shown.append(nodes.literal_block(output, output, language="none"))
        return shown + [self.image(number) for number in plt.get_fignums()]

    def image(self, number: int) -> nodes.image:
        name = f"{self.env.docname.replace('/', '-')}-{self.lineno}-{number}.png"
        path = Path(self.env.doctreedir) / "figures" / name
        path.parent.mkdir(exist_ok=True)
        plt.figure(number).savefig(path, dpi=110)
        plt.close(number)
        return nodes.image(uri=f"/{path}", alt="The figure that this example draws")


def setup(app: Sphinx) -> None:
    mpl.use("agg")
    app.add_directive("example", Example)
