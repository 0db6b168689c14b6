"""Rewrite the book's MyST markup as the plain Markdown that Jupyter shows."""

import re
from functools import cache

import pybtex.database
from pybtex.richtext import Text

from tools.chapters import ROOT

DIRECTIVE = re.compile(
    r"^(?P<fence>`{3,}|:{3,})\{(?P<name>[\w:-]+)\} *(?P<title>.*)\n"
    r"(?P<options>(?::[\w-]+:.*\n)*)(?P<body>(?s:.*?))^(?P=fence) *$",
    re.MULTILINE,
)
ROLE = re.compile(r"\{(?P<name>[a-z:]+)\}`(?P<target>[^`]+)`")
ANCHOR = re.compile(r"^\([\w:-]+\)=\n", re.MULTILINE)


def plain(text, numbers):
    """Convert one cell. ``numbers`` maps each exercise's label to its number, such as "4.1"."""

    def directive(match):
        name, title = match["name"].removeprefix("prf:"), match["title"]
        body = DIRECTIVE.sub(directive, match["body"]).strip()
        if name in ("exercise", "exercise-start"):
            return f"### Exercise {numbers[label(match)]}. {title}\n\n{body}"
        if name == "math":
            return f"$$\n{title}{body}\n$$"
        if name in ("code", "code-block"):
            return f"```{title}\n{body}\n```"
        if name.endswith("-end"):
            return ""
        if name in ("admonition", "dropdown"):
            return f"**{title}**\n\n{body}"
        return f"**{name.capitalize()}.** {title}".strip() + f"\n\n{body}"

    def role(match):
        name, target = match["name"], match["target"]
        if name.startswith("cite"):
            works = [_author_and_year(key.strip()) for key in target.split(",")]
            if name.startswith("cite:t"):
                return ", ".join(f"{author} ({year})" for author, year in works)
            return "(" + "; ".join(f"{author} {year}" for author, year in works) + ")"
        if target in numbers:
            return f"Exercise {numbers[target]}"
        if name == "math":
            return f"${target}$"
        if name == "eq":
            return f"({target})"  # a labelled equation shows its label in the same brackets
        if "<" in target:
            return target.partition("<")[0].strip()
        return f"`{target.lstrip('~').rpartition('/')[2]}`"

    return ROLE.sub(role, DIRECTIVE.sub(directive, ANCHOR.sub("", text))).strip()


def label(directive):
    found = re.search(r":label: *(\S+)", directive["options"])
    if not found:
        raise ValueError(f"The exercise {directive['title']!r} needs a :label:.")
    return found[1]


@cache
def _author_and_year(key):
    entry = pybtex.database.parse_file(ROOT / "book" / "references.bib").entries[key]
    people = entry.persons.get("author") or entry.persons["editor"]
    names = [str(Text.from_latex(" ".join(p.prelast_names + p.last_names))) for p in people]
    return " and ".join(names) if len(names) < 3 else f"{names[0]} et al.", entry.fields["year"]
