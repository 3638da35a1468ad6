"""`jaxmsp examples`: list the models that come with the package."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace, _SubParsersAction

from jaxmsp.cli.exits import Exit


def add_to(commands: _SubParsersAction) -> ArgumentParser:
    about = "list the example models"
    return commands.add_parser("examples", help=about, description="List the models that MODEL can name.")


def run(options: Namespace) -> Exit:
    from jaxmsp.examples import descriptions

    examples = descriptions()
    width = max(map(len, examples))
    for name, description in examples.items():
        print(f"example:{name:{width}}  {description}")
    return Exit.RESULT
