"""MkDocs hooks that let the same Markdown read well in the repository and on the site.

README.md is the home page. A link to another file of the repository leads to a copy of that file, and a link to a
folder becomes plain text. Formulas become MathML, which browsers draw without a script.
"""

import html
import logging
import os
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
DOCS, README, HOME = ROOT / "docs", ROOT / "README.md", "index.md"

_LINK = re.compile(r"\[(?P<text>[^\[\]]*)\]\((?P<path>[^()#:\s]+)(?P<anchor>#[^()\s]*)?\)")
_FORMULA = re.compile(r'<(?P<tag>span|div) class="arithmatex">\\[(\[](?P<tex>.*?)\\[)\]]</(?P=tag)>', re.DOTALL)
_UNKNOWN_COMMAND = re.compile(r"\\[A-Za-z]+")
_log = logging.getLogger("mkdocs.hooks")


def _source_of(file: File) -> Path:
    return README if file.src_uri == HOME else DOCS / file.src_uri


def _target_of(link: re.Match[str], file: File) -> Path | None:
    """What a link names in the repository. None leaves a broken link for MkDocs to report."""
    target = (_source_of(file).parent / link["path"]).resolve()
    return target if target.is_relative_to(ROOT) and target.exists() else None


def _place_of(target: Path) -> str:
    """Where a file of the repository lies in the site."""
    if target == README:
        return HOME
    return target.relative_to(DOCS if target.is_relative_to(DOCS) else ROOT).as_posix()


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the home page, and each file outside docs/ that a page links to."""
    files.append(File.generated(config, HOME, abs_src_path=str(README)))
    for page in list(files.documentation_pages()):
        for link in _LINK.finditer(page.content_string):
            target = _target_of(link, page)
            if target and target.is_file() and not files.get_file_from_path(_place_of(target)):
                files.append(File.generated(config, _place_of(target), abs_src_path=str(target)))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Point each link at its target's place in the site."""

    def moved(link: re.Match[str]) -> str:
        target = _target_of(link, page.file)
        if target is None:
            return link[0]
        if target.is_dir():
            return link["text"]
        path = os.path.relpath(_place_of(target), Path(page.file.src_uri).parent)
        return f"[{link['text']}]({path}{link['anchor'] or ''})"

    return _LINK.sub(moved, markdown)


def on_page_content(content: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Typeset the formulas. One with an unknown command fails a strict build."""

    def typeset(formula: re.Match[str]) -> str:
        tag, tex = formula["tag"], html.unescape(formula["tex"])
        # The converter knows this environment only by its other name.
        mathml = convert(tex.replace("{aligned}", "{align*}"), display="block" if tag == "div" else "inline")
        for command in _UNKNOWN_COMMAND.findall(mathml):
            _log.warning("%s: cannot typeset %s in %s", page.file.src_uri, command, tex)
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return _FORMULA.sub(typeset, content)
