from typer.testing import CliRunner

from jaxcity.cli.main import app


def run_cli(*arguments):
    """Run a command in this process. The result has exit_code, stdout and stderr."""
    return CliRunner().invoke(app, [str(part) for part in arguments], catch_exceptions=False)
