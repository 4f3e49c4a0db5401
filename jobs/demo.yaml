# The job behind `harvester demo`: every dataset, from the sandbox's synthetic market.
environment: sandbox
periods: [2024-01..2024-12]

agentes: {from: representados}
contracts: [610001, 610002, 610003, 610004, 610006, 1024568, 1025763]
ativos: [3101, 3102, 3103]
pontos: {from: pontos_medicao}
medidores: {from: medidores}

datasets:
  - montantes_modularizados
  - montantes_medios
  - montantes_mensais: {contracts: &regulated [610003, 610006, 1024568, 1025763]}
  - montantes_anuais: {contracts: *regulated}
  - montantes_ano_contratual: {contracts: *regulated}
  - montantes_obrigacao_entrega: {contracts: *regulated}
  - contratos
  - parcelas_ativo
  - parcelas_contrato
  - parcelas_proinfa: {parcelas: {from: parcelas_ativo}}
  - parcelas_usina: {ativos: [3101, 3103]}
  - parcelas_carga: {ativos: 3102}
  - modelagens: {all: true}
  - participantes: {all: true}
  - representados
  - perfis
  - ativos
  - topologias
  - expressoes_contabeis
  - pontos_medicao
  - medidores
  - medidas_finais
  - medidas_consolidadas: {periods: 2024-12}
  - medidas_faltantes
  - medidas_cinco_minutos: {periods: 2024-12-01..2024-12-07}
  - pld_horario
  - pld_semanal
  - resultados_relatorio: {periods: 2024-02..2024-03, relatorios: [SUM001, LFN001]}
  - resultados_acronimo: {periods: 2024-02..2024-03, acronimos: [V_TOT_LIQUI, NET]}

retry: {first_wait: 0.5}
