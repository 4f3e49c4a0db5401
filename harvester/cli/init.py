"""`harvester init`: the files that a first harvest starts from."""

from pathlib import Path

import click

STARTER_JOB = """\
# yaml-language-server: $schema=job.schema.json
# Run this job with: harvester run job.yaml

# sandbox serves made-up data and needs no credentials.
# For your own data, fill in .env and change this to production (or pilot).
environment: sandbox

# Both ends are included. Also: 2024, 2024-05-17, 17/05/2024, last month, 2024..today
periods: [2024-01..2024-03]

# Your contracts' codes.
contracts: [1024568, 1025763]
# To take them from a spreadsheet, write instead:
#   contracts: {file: contratos.xlsx, column: Contrato}
# To take every contract of your profile, add contratos to the datasets and write:
#   contracts: {from: contratos}

# `harvester datasets` lists them all, and `harvester datasets NAME` one's options.
datasets:
  - montantes_modularizados  # each contract's energy, hour by hour
  - pld_horario  # the hourly price in each submarket
  # - parcelas_usina: {ativos: [3301], relacionamento: CONCESSIONARIO}

# CCEE revises recent data, so later runs ask for it again. taper asks less often as the data
# gets older, which takes far fewer requests. daily, the default, asks for all of it every day.
recheck: taper

# Optional. The output is output/<environment> unless set; the rest show their defaults.
# output: dados
# rate: {requests: 600, seconds: 60, per: service}
# retry: {attempts: 6, first_wait: 2, max_wait: 60}
# lookback: 3  # months during which data is asked for again, since CCEE revises it
# follow_reruns: false  # true asks for an old month again when CCEE re-runs its accounting
"""

ENV_EXAMPLE = """\
# Copy this file to .env and fill it in. Keep .env out of git and shared folders.
# Type each value as it is: $, # and backslashes need no escaping.

# The system user for CCEE's Plataforma de Integracao.
CCEE_USERNAME=
CCEE_PASSWORD=

# The code of your profile (codigoPerfilAgente), which is not the agent's code.
CCEE_PERFIL=

# The certificate registered with CCEE, with its private key: .pfx, .p12 or PEM.
# For example C:\\ccee\\certificado.pfx
CCEE_CERTIFICATE=
CCEE_CERTIFICATE_PASSWORD=

# Only where a PEM key is in a file of its own:
# CCEE_CERTIFICATE_KEY=

# Only behind a company proxy:
# HTTPS_PROXY=http://proxy.example:8080
# CCEE_CA_BUNDLE=
"""

NEXT_STEPS = """
Next:
  1. Try the job on made-up data: harvester run job.yaml
  2. Copy .env.example to .env and fill it in.
  3. In job.yaml, set `environment: production` and your own contracts.
  4. Test your access and our assumptions: harvester check job.yaml --probe
  5. Add the settings that it names, then: harvester run job.yaml, and harvester verify"""


@click.command("init")
@click.argument("folder", default=".", type=click.Path(file_okay=False, path_type=Path))
def command(folder: Path) -> None:
    """Write a commented starter job and .env.example. Overwrites nothing."""
    from harvester.job.files import argument_path
    from harvester.job.schema import SCHEMA_PATH, schema_text

    folder = argument_path(folder, "FOLDER")
    files = {"job.yaml": STARTER_JOB, ".env.example": ENV_EXAMPLE, SCHEMA_PATH.name: schema_text()}
    for name, text in files.items():
        path = folder / name
        click.echo(f"Wrote {path}" if _create(path, text) else f"Kept {path}, which exists")
    if folder != Path():
        click.echo(f"\nWork from inside {folder}: .env is read from the working folder.")
    click.echo(NEXT_STEPS)


def _create(path: Path, text: str) -> bool:
    from harvester.errors import OutputError

    if path.is_symlink() or path.exists():
        return False
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        message = f"{path} cannot be written ({error.strerror}): choose another folder"
        raise OutputError(message) from None
    return True
