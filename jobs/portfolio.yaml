# A consultancy's whole book, found from its own profile: no id is typed.
# docs/portfolio.md explains each step. For real data, remove the next line.
environment: sandbox
periods: [2024-01..2024-06]

agentes: {from: representados}
perfis: {from: perfis}
contracts: {from: contratos}
ativos: {from: parcelas_ativo}
pontos: {from: pontos_medicao}
medidores: {from: pontos_medicao}

datasets:
  # The clients.
  - representados
  - participantes
  - perfis
  - ativos

  # `representados` may leave out your own agent, so `all: true` asks for your own profile too.
  - contratos
  - contratos: {all: true}
  - pontos_medicao: {relacoes: [AGENTE_CONECTANTE, AGENTE_MEDICAO]}
  - pontos_medicao: {relacoes: [AGENTE_CONECTANTE, AGENTE_MEDICAO], all: true}
  - parcelas_ativo
  - parcelas_ativo: {perfis: {from: pontos_medicao}}

  # Each contract.
  - montantes_modularizados
  - montantes_medios
  - montantes_mensais
  - montantes_anuais
  - montantes_ano_contratual
  - montantes_obrigacao_entrega
  - parcelas_contrato
  - parcelas_proinfa: {perfis: {from: contratos}}

  # Each ativo.
  - parcelas_usina
  - parcelas_carga
  - topologias
  - expressoes_contabeis
  - modelagens: {ativos: {from: parcelas_ativo}}

  # Each metering point. Five-minute readings cost a request per meter and day.
  - medidas_finais
  - medidas_consolidadas
  - medidas_faltantes
  - medidas_cinco_minutos: {periods: 2024-06-30}

  - pld_horario
  - pld_semanal
