"""Declares every dataset as data. Nothing here does I/O or imports a heavy library."""

from difflib import get_close_matches

from harvester.catalog import (
    acronimo,
    ativo_medicao,
    contrato,
    evento_contabil,
    medida,
    medidor,
    modelagem_ativo,
    montante_energia,
    parcela_ativo,
    parcela_modelada,
    participante_mercado,
    pld,
    relatorio,
)
from harvester.catalog.model import Dataset
from harvester.errors import JobError
from harvester.text import fold, printable

DATASETS: dict[str, Dataset] = {
    dataset.name: dataset
    for module in (
        montante_energia,
        contrato,
        participante_mercado,
        parcela_ativo,
        parcela_modelada,
        modelagem_ativo,
        ativo_medicao,
        medidor,
        medida,
        pld,
        evento_contabil,
        relatorio,
        acronimo,
    )
    for dataset in module.DATASETS
}


def find(name: str) -> Dataset:
    """Return the dataset with this name, ignoring case, or raise `JobError` with a suggestion."""
    if dataset := DATASETS.get(fold(name)):
        return dataset
    close = " or ".join(_near(fold(name)))
    remedy = f"did you mean {close}?" if close else "`harvester datasets` lists them"
    raise JobError(f"{printable(name, 60)!r} is not a dataset: {remedy}")


def _near(name: str) -> list[str]:
    """Return the names of the datasets with this prefix or operation, or else the closest name."""
    family = [
        dataset.name
        for dataset in DATASETS.values()
        if dataset.name.startswith(f"{name}_") or fold(dataset.service.action) == name
    ]
    return family or get_close_matches(name, DATASETS, n=1)
