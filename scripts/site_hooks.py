"""What MkDocs needs to build a site from pages that are written to be read in the repository."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
OUTSIDE = re.compile(r"\]\(\.\./([^)]+)\)")  # a link from a page to a file of the repository
MATHEMATICS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files, config):
    """The README is the first page, and each file that a page links to gets a page that shows it."""
    readme = re.sub(r"\]\((?!http|#|docs/)", "](../", (ROOT / "README.md").read_text()).replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for name in sorted({name for page in files.documentation_pages() for name in OUTSIDE.findall(page.content_string)}):
        language = "python" if name.endswith(".py") else "text"
        content = f"# {name}\n\n```{language}\n{(ROOT / name).read_text()}```\n"
        files.append(File.generated(config, f"files/{name}.md", content=content))
    return files


def on_page_markdown(markdown, **_):
    return OUTSIDE.sub(r"](files/\1.md)", markdown)


def on_page_content(content, **_):
    """Browsers draw MathML themselves, so the site needs no network."""

    def drawn(found):
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return MATHEMATICS.sub(drawn, content)
