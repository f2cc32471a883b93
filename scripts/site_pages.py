"""MkDocs hooks that make the site's first page and menu from the README, and a page from each notebook."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parent.parent
README = ROOT / "README.md"
# Files outside docs/ that the README links to, and that the site shows as they are.
PLAIN_FILES = ("LICENSE", "CITATION.cff")


def _site_links(text: str) -> str:
    """Point links that are written for the repository at the site, whose root is docs/."""
    text = re.sub(r"\]\((\.\./)?docs/", r"](\1", text)
    text = re.sub(r"\]\((?:\.\./)?(notebooks/\w+)\.ipynb", r"](\1.md", text)
    text = text.replace("](../README.md", "](index.md")
    for name in PLAIN_FILES:
        text = text.replace(f"]({name})", f"]({name}.txt)")
    return text


def on_config(config: MkDocsConfig) -> None:
    """The menu is the README's tables of pages, each under the heading of its first column."""
    config.nav = [{"Home": "index.md"}]
    section = _site_links(README.read_text("utf-8")).partition("\n## Documentation\n")[2].partition("\n## ")[0]
    for heading, rows in re.findall(r"^\| (.+?) \|.*\n\|-.*\n((?:\|.*\n)+)", section, re.MULTILINE):
        pages = re.findall(r"^\| \[(.+?)\]\((.+?)\)", rows, re.MULTILINE)
        config.nav.append({heading: [{title: path} for title, path in pages]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    contents: dict[str, str | bytes] = {"index.md": README.read_text("utf-8")}
    contents |= {f"{name}.txt": (ROOT / name).read_bytes() for name in PLAIN_FILES}
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        text, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        contents[f"notebooks/{path.stem}.md"] = text
        contents |= {f"notebooks/{name}": picture for name, picture in resources["outputs"].items()}
    for name, content in contents.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown: str, **_: object) -> str:
    return _site_links(markdown)
