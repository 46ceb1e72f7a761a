"""The manual agrees with the product: its links, its commands and the messages that it quotes."""

import re
from pathlib import Path

import click
import pytest

import ofc.cli
import ofcd.cli

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("protocol/*.md"), *ROOT.glob("docs/**/*.md")])
COMMANDS = "docs/reference/commands.md"
OPTION = re.compile(r"(?<![\w-])--?[a-z][a-z-]*")
SOURCE = [path for top in ("ofc", "ofcd", "protocol") for path in (ROOT / top).rglob("*.py")]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.S)


def anchors(page):
    """As GitHub makes them: a heading that comes again gets -1, then -2."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    names = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
    repeats = [names[:index].count(name) for index, name in enumerate(names)]
    return {f"{name}-{n}" if n else name for name, n in zip(names, repeats, strict=True)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), f"there is no {path}"
        assert not anchor or anchor in anchors(target), f"{target.name} has no heading #{anchor}"


def test_the_pages_that_code_and_scenarios_name_exist():
    others = ("configs/*.toml", "protocol/*.lua", "scripts/**/*.py")
    missing = [
        f"{path.relative_to(ROOT)} names {page}"
        for path in (*SOURCE, *(path for pattern in others for path in ROOT.glob(pattern)))
        for page in re.findall(r"docs/[\w/-]+\.md", path.read_text())
        if not (ROOT / page).exists()
    ]
    assert not missing


def commands_in_help(name, command):
    """Each command that --help lists, with the options that its own --help lists."""
    if isinstance(command, click.Group):
        for word, child in command.commands.items():
            if not child.hidden:
                yield from commands_in_help(f"{name} {word}", child)
    else:
        shown = [p for p in command.params if isinstance(p, click.Option) and not p.hidden]
        yield name, {flag for option in shown for flag in (*option.opts, *option.secondary_opts)}


def commands_in_reference():
    """Each usage line's command and options. [FLOW OPTIONS] stands for the table of that name."""
    text = (ROOT / COMMANDS).read_text()
    usage = r"^    (ofcd?(?: [a-z][a-z-]*)+)(.*(?:\n        .*)*)"
    for name, arguments in re.findall(usage, text, re.M):
        for table in re.findall(r"\[(\w+ OPTIONS)\]", arguments):
            section = text.split(f"# {table.capitalize()}\n")[1].split("\n#")[0]
            arguments += " ".join(re.findall(r"^\|[^|]*", section, re.M))
        yield name, set(OPTION.findall(arguments))


def test_the_reference_has_every_command_and_option_and_no_others():
    real = dict([*commands_in_help("ofc", ofc.cli.main), *commands_in_help("ofcd", ofcd.cli.main)])
    written = dict(commands_in_reference())
    to_do = [f"remove `{name}`, which is no command" for name in written.keys() - real.keys()]
    for name, options in real.items():
        if name not in written:
            usage = " ".join([name, *(f"[{flag}]" for flag in sorted(options))])
            to_do.append(f"add a heading ### `{name}` and, indented by four spaces: {usage}")
            continue
        to_do += [f"add {flag} to the usage line of `{name}`" for flag in options - written[name]]
        to_do += [f"remove {flag} from `{name}`" for flag in written[name] - options]
    assert not to_do, "\n".join([f"In {COMMANDS}:", *sorted(to_do)])


def test_troubleshooting_quotes_real_messages():
    page = (ROOT / "docs/guide/troubleshooting.md").read_text()
    quotes = re.findall(r"^\| `((?!ofc)[^`]+ [^`]+)` \|", page, re.M)
    # Joins the string literals that continue on the next line.
    source = re.sub(r"""["']\n\s*f?["']""", "", "".join(path.read_text() for path in SOURCE))
    assert quotes
    assert not [quote for quote in quotes if quote not in source], "quote the message as it now is"
