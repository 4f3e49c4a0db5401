# What each agent owes or is owed: CCEE's reports and acronyms, for every month and re-run.
# docs/settlement.md explains it. For real data, remove the next line.
environment: sandbox
periods: [2023-11..2024-03]

agentes: {from: representados}

datasets:
  - representados

  # The events, and each event's report and quadro ids, are looked up.
  - resultados_relatorio: {relatorios: [SUM001, LFN001], tipos_evento: [1, 10]}

  # Each profile's total to settle. The dataset `acronimos` lists the others.
  - resultados_acronimo: {acronimos: [V_TOT_LIQUI]}
