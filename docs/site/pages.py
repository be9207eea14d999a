"""MkDocs hooks that bring into the site what lies outside docs/: the README, the citation and the YAML files."""

import re
from pathlib import Path

from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
# The pages write x_i, which reads well as plain text. Outside code, the site sets it as a subscript.
CODE_OR_TAG = re.compile(r"(<code.*?</code>|<[^>]*>)", re.DOTALL)
SYMBOL = r"[^\W\d_]\*?|deg|degree|self_weight|softmax"
SUBSCRIPT = re.compile(rf"(?<![A-Za-z_])({SYMBOL})_" r"(?:([ijΨ]{1,2})(?![A-Za-z_])|\{([^}]*)\})")


def anchor(path):
    return re.sub(r"[^\w-]", "", path)


def configuration_page():
    lines = ["# Configuration files", "The files in `conf/`, which [the command](configuration.md) composes."]
    for folder in sorted({path.parent for path in (ROOT / "conf").rglob("*.yaml")}):
        lines.append(f"## {folder.relative_to(ROOT).as_posix()}/")
        for path in sorted(folder.glob("*.yaml")):
            lines += [f"### {path.relative_to(ROOT).as_posix()}", f"```yaml\n{path.read_text('utf-8')}```"]
    return "\n\n".join(lines)


def on_files(files, config):
    home = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=home))
    files.append(File.generated(config, "conf.md", content=configuration_page()))
    files.append(File.generated(config, "CITATION.cff", abs_src_path=str(ROOT / "CITATION.cff")))
    return files


def on_page_markdown(markdown, **_):
    return re.sub(r"\]\(\.\./(conf[^)]*)\)", lambda link: f"](conf.md#{anchor(link[1])})", markdown)


def on_page_content(html, **_):
    pieces = CODE_OR_TAG.split(html)
    pieces[::2] = [SUBSCRIPT.sub(r"\1<sub>\2\3</sub>", text) for text in pieces[::2]]
    return "".join(pieces)


def on_post_page(html, page, **_):
    outside = re.search(r'<(?:script|img|iframe)[^>]* src="(?:\w+:)?//[^"]*|<link[^>]* href="(?:\w+:)?//[^"]*', html)
    if outside:
        raise PluginError(f"{page.file.src_uri} loads something from another host: {outside[0]}")
    return html
