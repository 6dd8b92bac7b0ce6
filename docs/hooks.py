"""Makes a site of pages that are written to be read in the repository. mkdocs.yml loads it."""

import inspect
import posixpath
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
TOP_PAGES = {"README.md": "index.md", "CHANGELOG.md": "CHANGELOG.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}
# Code is matched first, so that nothing in it is taken for a link.
CODE_OR_LINK = re.compile(r"^```.*?^```|`[^`\n]*`|\]\((?P<path>[^)#:\s]+)(?P<anchor>#[^)\s]*)?\)", re.M | re.S)


def _in_site(path):
    """The place in the site of a file of the repository."""
    if path.startswith("docs/") and path != "docs/hooks.py":
        return path.removeprefix("docs/")
    return TOP_PAGES.get(path, f"files/{path.lstrip('.')}.md")


def _in_repository(page):
    return next((path for path, place in TOP_PAGES.items() if place == page), f"docs/{page}")


def _target(page, link):
    return posixpath.normpath(posixpath.join(posixpath.dirname(_in_repository(page)), link["path"]))


def _listing(path):
    """A page that shows a file, or names those of a folder."""
    source = ROOT / path
    text = source.read_text("utf-8") if source.is_file() else "\n".join(sorted(p.name for p in source.iterdir()))
    return f"# {path}\n\n````{source.suffix.lstrip('.') or 'text'}\n{text.rstrip()}\n````\n"


def on_files(files, config):
    """Adds the pages at the top of the repository, and one for each other file outside docs/ that a page links to."""
    for path, place in TOP_PAGES.items():
        files.append(File.generated(config, place, abs_src_path=str(ROOT / path)))
    for page in files.documentation_pages():
        for link in CODE_OR_LINK.finditer(page.content_string):
            path = link["path"] and _target(page.src_uri, link)
            if path and (ROOT / path).exists() and not files.get_file_from_path(_in_site(path)):
                files.append(File.generated(config, _in_site(path), content=_listing(path)))


def on_page_markdown(markdown, page, **_):
    here = page.file.src_uri
    if here.startswith("files/"):
        return markdown

    def for_the_site(match):
        if match["path"]:
            path = posixpath.relpath(_in_site(_target(here, match)), posixpath.dirname(here) or ".")
            return f"]({path}{match['anchor'] or ''})"
        # In a table, GitHub needs a bar in code to be escaped, and Python-Markdown would show the backslash.
        return match[0] if match[0].startswith("```") else match[0].replace(r"\|", "|")

    return CODE_OR_LINK.sub(for_the_site, markdown)


class Measures(griffe.Extension):
    """Shows dx, ds and dS as functions. They are instances, and get their docstrings only on import."""

    def on_package(self, *, pkg, loader, **_):
        import agfgen

        for name in ("dx", "ds", "dS"):
            instance = pkg[name].final_target
            module = instance.parent
            _self, *parameters = module["Measure.__call__"].parameters
            function = griffe.Function(name, parameters=griffe.Parameters(*parameters))
            text = inspect.getdoc(getattr(agfgen, name))
            function.docstring = griffe.Docstring(text, parent=function, parser=loader.docstring_parser)
            module.set_member(name, function)


class Constructors(griffe.Extension):
    """mkdocstrings takes a class's signature from `__init__`, which exceptions and sympy's subclasses lack."""

    def on_class_members(self, *, cls, **_):
        if "__init__" in cls.members:
            return
        if isinstance(cls.members.get("__new__"), griffe.Function):
            cls.set_member("__init__", griffe.Function("__init__", parameters=cls["__new__"].parameters))
        elif cls.module.path == "agfgen.errors":
            arguments = griffe.Parameter("args", kind=griffe.ParameterKind.var_positional)
            cls.set_member("__init__", griffe.Function("__init__", parameters=griffe.Parameters(arguments)))


class Choices(griffe.Extension):
    """Spells out `name : {"a", "b"}`. griffe would drop the quotes, and always call the first the default."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = re.sub(r"^(\w+ : )\{(.*)\}", r"\1one of \2", obj.docstring.value, flags=re.M)
