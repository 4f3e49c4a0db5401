# A consultancy's whole book, found from its own profile: no id is typed.
# docs/portfolio.md explains each step. For real data, remove the next line.
environment: sandbox
periods: [2024-01..2024-06]

agentes: {from: representados}
perfis: {from: perfis}
contracts: {from: contratos}
ativos: {from: parcelas_ativo}
pontos: {from: pontos_medicao}
medidores: {from: medidores}

datasets:
  # Your own agent and its clients.
  - representados
  - participantes
  - perfis
  - ativos: {agentes: {from: representados}}

  # Each profile.
  - contratos
  - pontos_medicao: {relacoes: [AGENTE_CONECTANTE, AGENTE_MEDICAO]}
  - parcelas_ativo
  - parcelas_proinfa

  # Each contract.
  - montantes_modularizados
  - montantes_medios
  - montantes_mensais
  - montantes_anuais
  - montantes_ano_contratual
  - montantes_obrigacao_entrega
  - parcelas_contrato

  # Each ativo.
  - parcelas_usina
  - parcelas_carga
  - topologias
  - expressoes_contabeis
  - modelagens: {ativos: {from: parcelas_ativo}}

  # Each metering point. Five-minute readings cost a request per meter and day.
  - medidores
  - medidas_finais
  - medidas_consolidadas
  - medidas_faltantes
  - medidas_cinco_minutos: {periods: 2024-06-30}

  - pld_horario
  - pld_semanal

  # What CCEE settled. Events, reports and acronyms join the job by themselves.
  - resultados_relatorio: {relatorios: [SUM001, LFN001], tipos_evento: [1, 10]}
  - resultados_acronimo: {acronimos: [V_TOT_LIQUI]}
